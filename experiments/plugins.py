"""A user's own Python files: loaded here, and carried as text to hosts that may not share this file system."""

import atexit
import hashlib
import importlib.util
import shutil
import sys
import sysconfig
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.machinery import SourceFileLoader
from pathlib import Path

from gridflock.engine.errors import InputError, blame

_loaded: dict[str, bytes] = {}  # the source of each module that came from here


@dataclass(frozen=True)
class Plugin:
    """One module and its source."""

    module: str
    path: str
    source: bytes


def _execute(plugin: Plugin, path: Path) -> None:
    loader = SourceFileLoader(plugin.module, str(path))
    spec = importlib.util.spec_from_file_location(plugin.module, path, loader=loader)
    assert spec is not None
    sys.modules[plugin.module] = module = importlib.util.module_from_spec(spec)
    _loaded[plugin.module] = b""
    exec(loader.source_to_code(plugin.source, str(path)), module.__dict__)
    _loaded[plugin.module] = plugin.source


def _module_name(path: Path) -> str:
    """The file's own name, so that a later plug-in can import it; another if that would hide a module."""
    name = path.stem
    if name in _loaded:
        return name
    if name.isidentifier() and name != "__main__":
        if name in sys.modules:
            origin = getattr(sys.modules[name], "__file__", "")
        else:
            origin = getattr(importlib.util.find_spec(name), "origin", path)
        if origin and Path(origin).resolve() == path.resolve():
            return name
    return f"gridflock_plugin_{hashlib.sha256(path.name.encode()).hexdigest()[:12]}"


def load_plugin(path: Path) -> Plugin:
    """Run a file, which registers its classes."""
    try:
        plugin = Plugin(_module_name(path), str(path), path.read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror})") from error
    try:
        _execute(plugin, path)
    except Exception as error:
        raise InputError(str(blame(error, f"{path} failed to load"))) from error
    return plugin


def imported_plugins(classes: Iterable[type]) -> list[Plugin]:
    """The files that a program imported these classes from, other than installed packages and the program itself."""
    installed = [Path(sysconfig.get_path(kind)) for kind in ("stdlib", "purelib", "platlib")]
    found = []
    for name in dict.fromkeys(base.__module__ for cls in classes for base in reversed(cls.__mro__)):
        path = Path(getattr(sys.modules.get(name), "__file__", None) or "")
        own = "." not in name and name != "__main__" and path.suffix == ".py" and path.name != "__init__.py"
        if own and path.is_file() and not any(path.is_relative_to(folder) for folder in installed):
            found.append(Plugin(name, str(path), path.read_bytes()))
    return found


def _holds(path: Path, source: bytes) -> bool:
    try:
        return path.read_bytes() == source
    except OSError:
        return False


def install_plugins(plugins: Sequence[Plugin]) -> None:
    """Load plug-ins on a host. Kernels and tracebacks need real files, so each is written to a temporary one."""
    if plugins:
        folder = Path(tempfile.mkdtemp(prefix="gridflock-plugins-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        for plugin in plugins:
            path = Path(plugin.path)
            if not _holds(path, plugin.source):
                path = folder / f"{plugin.module}.py"
                path.write_bytes(plugin.source)
            _execute(plugin, path)
