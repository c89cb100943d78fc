from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from gridflock.engine.errors import InputError
from gridflock.experiments.inputs.inspection import inspect_file
from gridflock.experiments.inputs.load import Span, load_input
from gridflock.experiments.inputs.spec import InputFile


class Files:
    """Writes a file's content, text or bytes, and reads it back through the two public functions."""

    def __init__(self, folder):
        self.path = folder / "input.dat"

    def spec(self, content, **options):
        if content is not None:
            self.path.write_bytes(content.encode() if isinstance(content, str) else content)
        return InputFile(path=str(self.path), **options)

    def inspect(self, kind, content, **options):
        return inspect_file(kind, self.spec(content, **options))

    def load(self, key, content, at="2024-03-13T00:00Z", hours=3.0, zone="UTC", **options):
        start = datetime.fromisoformat(at)
        end = start + timedelta(hours=hours)
        first, last = (
            moment.astimezone(ZoneInfo(zone)).replace(hour=0, minute=0, second=0, microsecond=0)
            for moment in (start, end - timedelta(milliseconds=1))
        )
        return load_input(key, self.spec(content, **options), Span(start, end, first, last + timedelta(days=1), zone))

    def values(self, key, content, at="2024-03-13T00:00Z", hours=3.0, step_s=3600, name=None, **options):
        """The means that a run sees, step by step."""
        loaded = self.load(key, content, at, hours, **options)
        series = loaded.series[name] if name else next(iter(loaded.series.values()))
        start_ms = round(datetime.fromisoformat(at).timestamp() * 1000)
        return series.means(start_ms, round(step_s * 1000), round(hours * 3600 / step_s)).tolist()

    def refusal(self, read, *arguments, **options):
        """The message for each option that is asked for."""
        with pytest.raises(InputError) as caught:
            read(*arguments, **options)
        return {problem.key: problem.message for problem in caught.value.problems}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return Files(tmp_path_factory.mktemp("inputs"))
