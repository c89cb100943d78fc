"""Households' bills: each period's imports and exports, priced under every tariff."""

import numpy as np

from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.markets.tariffs import KINDS, Board, Tariff

_MWH_J = 3.6e9


@kernel
def _register(ids: IntArray, first: int, power_w: FloatArray, seconds: float, net_j: FloatArray) -> None:
    for i in range(len(ids)):
        net_j[ids[i] - first] += power_w[i] * seconds


@kernel
def _split(net_j: FloatArray, both_j: FloatArray) -> None:
    for i in range(len(net_j)):
        both_j[int(net_j[i] < 0), i] += abs(net_j[i])
        net_j[i] = 0.0


@kernel
def _price(prices: FloatArray, both_j: FloatArray, mwh: FloatArray, eur: FloatArray) -> tuple[float, float]:
    """Empty the registers into the bills under each kind. Returns all imports, and all exports."""
    imported = exported = 0.0
    for i in range(both_j.shape[1]):
        taken, given = both_j[0, i] / _MWH_J, both_j[1, i] / _MWH_J
        imported, exported, both_j[0, i], both_j[1, i] = imported + taken, exported + given, 0.0, 0.0
        mwh[0, i] += taken
        mwh[1, i] += given
        for kind in range(len(prices)):
            eur[kind, i] += taken * prices[kind, 0] - given * prices[kind, 1]
    return imported, exported


class Bills:
    """The bills that one aggregator writes for a block of households, for the devices of its own fleets."""

    def __init__(self, first: int, customers: BoolArray, tariff: Tariff, board: Board) -> None:
        self._first, self._customers, self._tariff, self._board = first, customers, tariff, board
        self._net_j = np.zeros(len(customers))
        self._both_j = np.zeros((2, len(customers)))  # imported and exported in the running period
        self._mwh = np.zeros((2, len(customers)))  # and in those before
        self._eur = np.zeros((len(KINDS), len(customers)))
        self._rewards_eur = np.zeros(len(customers))

    def register(self, ids: IntArray, power_w: FloatArray, seconds: float) -> None:
        """Meter some households' devices for a while."""
        _register(ids, self._first, power_w, seconds, self._net_j)

    def split(self) -> None:
        """Book each household's net energy since the last call as an import or an export."""
        _split(self._net_j, self._both_j)

    def credit(self, ids: IntArray, eur: FloatArray) -> None:
        """Note what some households have earned."""
        self._rewards_eur[ids - self._first] += eur

    def close(self, period: int) -> dict[str, float]:
        """Price a period, and return what all households together owe for each item."""
        prices = [self._board.retail_in(self._tariff, period, kind) for kind in KINDS]
        self.split()
        imported, exported = _price(np.array(prices), self._both_j, self._mwh, self._eur)
        (buy, sell), fee_eur = prices[KINDS.index(self._tariff.kind)], imported * self._tariff.network_eur_mwh
        return {"retail energy": imported * buy - exported * sell - fee_eur, "network fee": fee_eur}

    def columns(self) -> list[IntArray | FloatArray]:
        """The customers' numbers, energy in and out in kWh, bills under each tariff, rewards, and what is due."""
        due_eur = self._eur[KINDS.index(self._tariff.kind)] - self._rewards_eur
        numbers = self._first + np.arange(len(self._customers))
        every = [numbers, *(1000 * self._mwh), *self._eur, self._rewards_eur, due_eur]
        return [column[self._customers] for column in every]
