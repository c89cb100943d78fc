import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridflock.markets.balancing import BalancingBook, next_order_mw
from gridflock.markets.clearing import Bids, bundle, clear_uniform

offers = st.lists(st.tuples(st.integers(-5, 9), st.integers(0, 20)), min_size=1, max_size=12)


def bids_of(pairs):
    return Bids(*np.array(pairs, dtype=float).T)


def test_bids_at_the_margin_share_it_pro_rata():
    clearing = clear_uniform(bids_of([(30, 10), (10, 5), (30, 30), (50, 9)]), 25)
    assert (clearing.price_eur, clearing.short_mw) == (30, 0)
    assert clearing.accepted_mw == pytest.approx([5, 5, 15, 0])


@given(offers, st.floats(0.1, 150))
def test_clearing_meets_demand_in_merit_order(pairs, demand_mw):
    bids = bids_of(pairs)
    clearing = clear_uniform(bids, demand_mw)
    assert clearing.accepted_mw.sum() == pytest.approx(min(demand_mw, bids.mw.sum()))
    assert clearing.accepted_mw.sum() + clearing.short_mw == pytest.approx(demand_mw)
    assert np.all(clearing.accepted_mw[bids.price_eur > clearing.price_eur] == 0)
    assert np.all((clearing.accepted_mw == bids.mw)[bids.price_eur < clearing.price_eur])
    assert clear_uniform(bids_of(pairs[::-1]), demand_mw).accepted_mw[::-1] == pytest.approx(clearing.accepted_mw)


@given(offers, st.integers(1, 30))
def test_bundling_keeps_the_volume_and_never_sells_below_cost(pairs, minimum_mw):
    curve = bids_of(sorted(pairs))
    bids = bundle(curve, minimum_mw)
    assert bids.mw.sum() == curve.mw.sum()
    assert len(bids.mw) <= 1 or bids.mw.min() >= minimum_mw
    assert np.all(np.repeat(bids.price_eur, bids.mw.astype(int)) >= np.repeat(curve.price_eur, curve.mw.astype(int)))


@pytest.mark.parametrize(
    ("ordered", "imbalance", "expected"),
    [(0, 99, 0), (0, 101, 101), (0, -101, -101), (200, 60, 60), (200, 40, 0), (200, -300, 0)],
)
def test_activation_begins_at_the_threshold_and_ends_at_half_of_it(ordered, imbalance, expected):
    assert next_order_mw(ordered, imbalance, 100) == expected


def test_the_balancing_book_uses_the_cheapest_admitted_bids_and_pays_the_marginal_price():
    book = BalancingBook(minimum_mw=10, gate_ms=0)
    book.add("small", 1, bids_of([(1, 5)]), 0)
    book.add("fleet", 1, bids_of([(8, 40)]), 0)
    book.add("plant", 1, bids_of([(20, 100), (90, 100)]), 0)
    assert book.dispatch(0, 100, 0.5, 0.5) == {"small": (0, 0), "fleet": (0, 40), "plant": (0, 60)}
    assert book.prices(50) == (50, 70, 50, 1)
    assert [(bid.energy_mwh, bid.outcome) for bid in book.results(50)] == [
        (0, "below minimum"),
        (10, "accepted"),
        (15, "partly accepted"),
        (0, "rejected"),
    ]
