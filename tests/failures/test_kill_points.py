import json
import signal
import subprocess
import sys
from pathlib import Path

import gridflock

from .support import LONGEST_S, assert_same_results

POINTS = 36


def test_a_run_killed_at_any_point_resumes_to_the_same_rows(case, tmp_path):
    # Reading a network would take most of each run's time.
    undisturbed = gridflock.run(case, overrides={"network": None}, workers=0)
    scenario = undisturbed.folder / "scenario.toml"
    script = Path(__file__).with_name("kill_points.py")
    done = subprocess.run(
        [sys.executable, script, scenario, tmp_path, str(POINTS)], capture_output=True, text=True, timeout=LONGEST_S
    )
    trials = [json.loads(line) for line in done.stdout.splitlines()]
    assert len(trials) == POINTS, done.stderr
    incidents = set()
    for trial in trials:
        assert trial["killed"] == -signal.SIGKILL, (trial, done.stderr)
        incidents |= set(assert_same_results(Path(trial["folder"]), undisturbed)["incidents"])
    # Replaying from the start gives the same rows too, so show that checkpoints were used, and none was found torn.
    assert all(text.startswith("resumed at") for text in incidents)
    assert len(incidents) >= 7
    assert {str(Path(name).parent) for trial in trials for name in trial["torn"]} == {"parts", "checkpoints", "."}
    assert any(trial["again"] == [-signal.SIGKILL] for trial in trials)
