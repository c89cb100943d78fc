import numpy as np
import pandas as pd
import pytest

import gridflock
from gridflock.experiments.studies._frequency import own_record
from gridflock.experiments.study import Study


def test_a_record_needs_no_time_zone_unless_its_start_is_a_date(tmp_path):
    hz = 50 + np.arange(180) / 1000
    times = pd.date_range("2019-08-09 15:50", periods=len(hz), freq="1s")
    pd.DataFrame({"time": times, "frequency_hz": hz}).to_csv(path := tmp_path / "f.csv", index=False)

    def read(start):
        study = Study("any", 1, True, tmp_path, {"frequency": {"path": str(path), "start": start}})
        return own_record(study, "1h").deviation_hz

    assert read("1min") == pytest.approx(hz[60:] - 50)
    with pytest.raises(gridflock.InputError, match="timezone"):
        read("2019-08-09T15:51:00Z")
