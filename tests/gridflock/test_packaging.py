import shutil
import subprocess
import sys
import zipfile

FOLDERS = ("gridflock", "agents", "engine", "experiments", "grid", "markets")


def test_the_wheel_holds_every_source_file_and_runs_outside_the_checkout(root, tmp_path):
    source, expected = tmp_path / "source", set()
    for folder in FOLDERS:
        skipped = shutil.ignore_patterns("__pycache__", ".*", *(FOLDERS if folder == "gridflock" else ()))
        shutil.copytree(root / folder, source / folder, ignore=skipped)  # without the symlinks, as on Windows
        names = [path.relative_to(source).as_posix() for path in (source / folder).rglob("*") if path.is_file()]
        expected |= {name if folder == "gridflock" else f"gridflock/{name}" for name in names}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(root / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("gridflock/")} == expected
        wheel.extractall(tmp_path / "installed")
    code = "import gridflock.experiments.scenario as s; print(s.__file__, s.Scenario.load('vpp-day').name)"
    ran = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path / "installed", capture_output=True, text=True, check=True
    )
    assert ran.stdout.strip() == f"{tmp_path / 'installed/gridflock/experiments/scenario.py'} vpp-day"
