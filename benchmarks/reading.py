"""Times the loading of a year of frequency at 1 s against pandas, which is told the format.

    python benchmarks/reading.py [--days N] [--style iso|german]

gridflock finds the layout, checks every row, converts the zone, hashes the file and builds the series of a run as long
as the file. pandas reads the same file and parses its stamps. Each load has a process of its own, whose peak resident
memory is reported. Times are processor time without the imports; a quarter of the file shows how they grow.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from gridflock.experiments.inputs.load import Span, load_input
from gridflock.experiments.inputs.spec import InputFile

START = datetime(2023, 1, 1, tzinfo=UTC)
ZONE = "Europe/Berlin"
# separator, decimal mark, date, zone
STYLES = {"iso": (",", ".", "%Y-%m-%d", "UTC"), "german": (";", ",", "%d.%m.%Y", ZONE)}
Loader = Callable[[Path, str, int], float]


def write(path: Path, style: str, days: int) -> None:
    """A random walk around 50 Hz, as from a logger: no trailing zeros, and each day five rows lost and one null."""
    separator, decimal, date, zone = STYLES[style]
    random = np.random.default_rng(1)
    clocks = np.array([f" {s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}{separator}" for s in range(86_400)], object)
    numbers = np.array([f"{(49_800 + k) / 1000:g}\n".replace(".", decimal) for k in range(401)], object)
    with path.open("w") as file:
        file.write(f"time{separator}frequency\n")
        for day in range(days):
            stamps = pd.date_range(START + timedelta(day), periods=86_400, freq="s").delete(slice(40_000, 40_005))
            local = stamps.tz_convert(zone).tz_localize(None).as_unit("s").asi8
            walk = 200 + 60 * np.sin(np.cumsum(random.normal(0, 0.02, len(local))))
            which, second = np.divmod(local - local[0] // 86_400 * 86_400, 86_400)
            dates = np.array([f"{stamps[0] + timedelta(k):{date}}" for k in range(2)], object)
            values = numbers[walk.astype(int)]
            values[1000] = "null\n"
            file.write("".join(dates[which] + clocks[second] + values))


def with_gridflock(path: Path, style: str, days: int) -> float:
    end = START + timedelta(days)
    spec = InputFile(path=str(path), timezone=STYLES[style][3])
    return 50 + load_input("frequency", spec, Span(START, end, START, end, "UTC")).series["deviation_hz"].values.mean()


def with_pandas(path: Path, style: str, days: int) -> float:
    separator, decimal, date, _ = STYLES[style]
    table = pd.read_csv(path, sep=separator, decimal=decimal, dtype={"time": str, "frequency": float})
    table["time"] = pd.to_datetime(table["time"], format=f"{date} %H:%M:%S", cache=False)
    return table["frequency"].mean()


def timed(loader: Loader, path: Path, style: str, days: int) -> tuple[float, float, float]:
    start = time.process_time()
    mean_hz = loader(path, style, days)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.process_time() - start, peak / 1e9, mean_hz


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--style", choices=STYLES, default="iso")
    arguments = parser.parse_args()
    part, whole, style = max(arguments.days // 4, 1), arguments.days, arguments.style
    seconds = {}
    print(f"{'reader':<10}{'rows':>12}{'seconds':>9}{'peak GB':>9}{'mean Hz':>10}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "frequency.csv"
        for days, loaders in ((part, [with_gridflock]), (whole, [with_gridflock, with_pandas])):
            write(path, style, days)
            for loader in loaders:
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                    seconds[loader, days], peak_gb, mean_hz = process.submit(timed, loader, path, style, days).result()
                name = loader.__name__.removeprefix("with_")
                print(f"{name:<10}{days * 86_395:>12,}{seconds[loader, days]:>9.1f}{peak_gb:>9.2f}{mean_hz:>10.5f}")
    ours = seconds[with_gridflock, whole]
    print(f"time against pandas: {ours / seconds[with_pandas, whole]:.2f}")
    print(f"time a row, whole file against a quarter: {ours / whole / (seconds[with_gridflock, part] / part):.2f}")


if __name__ == "__main__":
    main()
