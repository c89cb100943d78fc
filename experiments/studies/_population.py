"""What the studies of predictive control of thermostatic populations share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridflock.experiments.results import Results
from gridflock.experiments.studies._tracking import FLEET, totals
from gridflock.experiments.study import Study

ERROR = "ε, %"
PERSISTENCE = "No controller knows the coming signal: each takes the present target to last for its whole horizon."


def fleet(device: str, values: Mapping[str, Any], strategy: str, reserve_kw: float, **options: Any) -> dict[str, Any]:
    """A fleet's table."""
    return {"device": device, device: dict(values), "strategy": strategy, strategy: options, "reserve_kw": reserve_kw}


def error_percent(results: Results, after: int = 1) -> float:
    """Liu's ε: the norm of the error over that of the target. Before the first report no controller can act."""
    total = totals(results)[after:]
    return 100 * float(np.sqrt(((total.power_kw - total.target_kw) ** 2).sum() / (total.target_kw**2).sum()))


def claim_no_failures(study: Study, *groups: Mapping[str, Results]) -> None:
    """State that no fallback was needed in any of these runs."""
    failed = sum(run.metrics.get(f"{FLEET}.failed_solve_count", 0) for runs in groups for run in runs.values())
    study.near("No solve fails", "derived", 0, failed, 0)
