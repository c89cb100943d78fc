import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridflock.markets.balancing import BalancingBook
from gridflock.markets.clearing import Bids
from gridflock.markets.day_ahead import SupplyCurve, clear_day_ahead, supply_curve
from gridflock.markets.intraday import Order, OrderBook
from gridflock.markets.rules import DayAheadRules

limits, sizes = st.integers(-6, 9).map(lambda n: 10.0 * n), st.integers(-40, 40).map(float)
orders = st.lists(st.tuples(limits, sizes), max_size=8)
CURVE = SupplyCurve(np.array([-30.0, -10, 10, 30]), np.array([-20.0, 10, 40]))


def bids_of(pairs):
    return Bids(*np.array(pairs, dtype=float).reshape(-1, 2).T)


@given(orders, st.randoms())
def test_the_auction_clears_in_merit_order_within_the_curve_whatever_the_order_of_arrival(pairs, shuffler):
    bids = bids_of(pairs)
    price, bought_mw, _ = clear_day_ahead(bids, CURVE)
    surplus = np.sign(bids.mw) * (bids.price_eur - price)
    assert bought_mw[surplus > 0] == pytest.approx(bids.mw[surplus > 0])
    assert bought_mw[surplus < 0] == pytest.approx(0 * bids.mw[surplus < 0])
    assert np.all((bought_mw * bids.mw >= 0) & (abs(bought_mw) <= abs(bids.mw) + 1e-9))
    widths = np.diff(CURVE.edges_mw)
    least_mw, most_mw = (
        -30 + widths[side].sum() for side in (CURVE.price_eur_mwh < price, CURVE.price_eur_mwh <= price)
    )
    assert least_mw - 1e-6 <= bought_mw.sum() <= most_mw + 1e-6
    order = shuffler.sample(range(len(pairs)), len(pairs))
    again = clear_day_ahead(bids_of([pairs[k] for k in order]), CURVE)
    assert (again.price_eur_mwh, again.bought_mw.tolist()) == (price, bought_mw[order].tolist())


@pytest.mark.parametrize(("reference", "mw", "price"), [(50, 0, 50), (50, 1000, 55), (50, -2000, 40), (-30, 1000, -27)])
def test_a_purchase_moves_the_price_by_the_stated_share_per_gigawatt(reference, mw, price):
    cross = clear_day_ahead(bids_of([(4000 if mw > 0 else -500, mw)]), supply_curve(reference, DayAheadRules()))
    assert (cross.price_eur_mwh, cross.exhausted) == (price, False)


def test_a_short_auction_cuts_all_orders_alike_at_their_limit():
    cross = clear_day_ahead(bids_of([(4000, 40), (4000, 20)]), CURVE)
    assert (cross.price_eur_mwh, cross.bought_mw.tolist(), cross.exhausted) == (4000, [20, 10], True)


def book_after(batches, seed):
    book = OrderBook(minimum_mw=2, gate_ms=2)
    for time_ms, pairs in enumerate(batches):
        batch = [Order(f"{time_ms}.{k}", mw, limit, time_ms) for k, (limit, mw) in enumerate(pairs)]
        book.submit(random.Random(seed).sample(batch, len(batch)))
    return book


@given(st.lists(orders, max_size=4))
def test_continuous_trade_balances_and_keeps_to_limits_gates_and_merit(batches):
    book = book_after(batches, seed=1)
    by_owner = {order.owner: order for order in book.orders}
    assert sum(map(book.bought_mw, by_owner)) == pytest.approx(0, abs=1e-9)
    for deal in book.deals:
        buyer, seller = by_owner[deal.buyer], by_owner[deal.seller]
        assert seller.limit_eur_mwh <= deal.price_eur_mwh <= buyer.limit_eur_mwh
        if buyer.placed_ms != seller.placed_ms:
            assert deal.price_eur_mwh == min(buyer, seller, key=lambda order: order.placed_ms).limit_eur_mwh
    for order in book.orders:
        assert order.traded_mw <= (abs(order.mw) + 1e-9) * (order.placed_ms <= 2 and abs(order.mw) >= 2)
        for other in book.orders:
            if (
                order.open_mw > 1e-6
                and other.mw * order.mw > 0
                and other.traded_mw
                and other.placed_ms >= order.placed_ms
            ):
                assert order.mw * (other.limit_eur_mwh - order.limit_eur_mwh) >= 0
            if min(order.open_mw, other.open_mw) > 1e-6 and order.mw > 0 > other.mw:
                assert order.limit_eur_mwh < other.limit_eur_mwh
    assert book_after(batches, seed=2).deals == book.deals


def test_an_order_pays_each_waiting_price_and_replaces_its_owners_earlier_one():
    book = OrderBook(0, 9)
    book.submit([Order("plant", -10, 50, 0), Order("plant", -10, 60, 0), Order("a", 99, 40, 0)])
    book.submit([Order("a", 15, 70, 1)])
    book.submit([Order("b", -5, 30, 2)])
    assert [(deal.mw, deal.price_eur_mwh) for deal in book.deals] == [(10, 50), (5, 60)]


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(1, 20), st.integers(0, 2)), max_size=8), st.floats(1, 90))
def test_balancing_bids_are_used_in_merit_order_and_only_if_in_time(bids, volume_mw):
    def results(entries):
        book = BalancingBook(minimum_mw=3, gate_ms=1)
        for k, (premium, mw, placed_ms) in entries:
            book.add(str(k), 1, bids_of([(premium, mw)]), placed_ms)
        book.dispatch(volume_mw, volume_mw, 1, 1)
        return sorted(book.results(-20.0))

    found = results(list(enumerate(bids)))
    admitted = [bid for bid in found if bid.placed_ms <= 1 and bid.mw >= 3]
    assert sum(bid.accepted_mw for bid in found) == pytest.approx(min(volume_mw, sum(bid.mw for bid in admitted)))
    assert all(bid.accepted_mw == 0 for bid in found if bid not in admitted)
    assert all(bid.outcome == "too late" for bid in found if bid.placed_ms > 1)
    dearest = max((bid.price_eur_mwh for bid in found if bid.accepted_mw), default=-99)
    assert all(bid.outcome == "accepted" for bid in admitted if bid.price_eur_mwh < dearest)
    assert results(list(enumerate(bids))[::-1]) == found
