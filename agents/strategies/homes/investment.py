"""Whether a home battery pays: its net present value (Vrettos, 2016, equations 3.8-3.11).

    NPV = -K + sum over years k of (imports saved (1 + g)^k - exports lost - upkeep K - replacements_k K) / (1 + r)^k

The source gives the first payment the wrong sign, and lets only the bill with the battery rise. Both are corrected.
"""

import numpy as np

from gridflock.engine.arrays import FloatArray
from gridflock.engine.parameters import Parameters, parameter


class Investment(Parameters):
    """The terms on which a battery is bought. The defaults are the source's; its costs range from 60 to 240."""

    battery_eur_kwh: float = parameter(140.0, "What a battery costs, new or as a replacement", unit="EUR/kWh", low=0)
    upkeep_share: float = parameter(0.02, "Yearly upkeep, as a share of that", low=0, high=1)
    horizon_years: int = parameter(20, "Of the net present value", low=1, high=100)
    discount_rate: float = parameter(0.08, "Yearly", low=0, high=1)
    price_growth: float = parameter(
        0.045, "Yearly rise of the price of imports; that of exports stays", low=-0.5, high=1
    )


def net_present_value_eur(
    terms: Investment, capacity_kwh: FloatArray, life_years: FloatArray, saved_eur: FloatArray, lost_eur: FloatArray
) -> FloatArray:
    """Of each battery, from a year's saving on imports and loss on exports. None is replaced as the horizon ends."""
    years, cost_eur = np.arange(terms.horizon_years + 1)[:, None], terms.battery_eur_kwh * capacity_kwh
    replaced = np.minimum(np.floor(years / life_years + 1e-9), np.ceil(terms.horizon_years / life_years - 1e-9) - 1)
    spent_eur = cost_eur * (terms.upkeep_share + np.diff(replaced, axis=0))
    yearly_eur = saved_eur * (1 + terms.price_growth) ** years[1:] - lost_eur - spent_eur
    return np.sum(yearly_eur / (1 + terms.discount_rate) ** years[1:], axis=0) - cost_eur
