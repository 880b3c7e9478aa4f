"""No trade gets another's numbers."""

import json

import numpy as np
import pytest

import deepbsde_tf as bsde
from deepbsde_tf.core.backend import graph, tf
from deepbsde_tf.core.parameters import Parameters
from deepbsde_tf.core.reuse import compile_cache, pool
from deepbsde_tf.desk.contracts import PAYOFFS
from deepbsde_tf.desk.contracts.note_contract import NoteContract
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.markets import MARKETS
from deepbsde_tf.desk.readers.documents.canonical import as_toml, describe_trade
from tests.helpers import deepbsde, market, put, random_scheme

TINY = {"iterations": 1, "batch_size": 8, "paths": 128, "hidden": [2], "steps": 2, "greeks": "none"}
SHARES = {
    "spot": [100, 90],
    "names": ["A", "B"],
    "correlation": 0.3,
    "repair_correlation": False,
    "rate": bsde.Curve(times=[0.4, 1], values=[0.02, 0.03]),
    "dividend": 0.01,
    "dividends": [{"time": 0.3, "amount": 2}, {"time": 0.3, "fraction": 0.01, "asset": "A"}],
}
HESTON = {"variance": 0.04, "long_variance": 0.05, "mean_reversion": 1, "vol_of_variance": 0.5}
BASKET = bsde.Option(
    bsde.BasketPut(strike=100, weights=[0.4, 0.6]),
    maturity=1,
    exercise=2,
    lockout=0.2,
    barrier=bsde.Barrier(kind="down-and-in", level=92, dates=[0.4, 0.8]),
    average=bsde.Average(dates=[0.4, 0.8], past=[97]),
)
TRADES = {
    "black-scholes": (bsde.BlackScholes(volatility=0.2, **SHARES), BASKET),
    "two rates": (
        market(assets=2, correlation=0.2, borrowing_rate=0.06),
        bsde.Option(bsde.BasketCall(strike=100), maturity=1),
    ),
    "local-volatility": (
        bsde.LocalVolatility(surface=[(1, 80, 0.3), (1, 110, 0.2)], **SHARES),
        bsde.Note(
            maturity=1,
            initial=[98, 92],
            coupon=0.1,
            coupon_dates=[0.5, 1],
            coupon_start=-0.1,
            coupon_barrier=0.85,
            memory=True,
            missed_coupons=1,
            autocall=1.0,
            barrier=0.8,
            barrier_dates=[0.7],
            issuer_spread=0.01,
            participation=1.5,
            cap=0.2,
        ),
    ),
    "heston": (
        bsde.Heston(
            spot=100,
            rate=0.02,
            dividend=0.01,
            spot_variance_correlation=-0.5,
            quanto={"rate": 0.01, "fx_volatility": 0.1, "fx_correlation": -0.3},
            **HESTON,
        ),
        bsde.Option(bsde.Put(strike=100), maturity=1),
    ),
    "libor": (
        bsde.LiborMarket(
            periods=4, period=0.5, accruals=0.5, forward=0.03, volatility=0.2, shift=0.01
        ),
        bsde.Option(bsde.PayerSwaption(strike=0.03), maturity=1, exercise=2),
    ),
}


def variations(value):
    """(path, a copy that differs there), for every number and flag that the value holds."""
    if isinstance(value, Parameters):
        for name, field in value:
            for path, changed in variations(field):
                try:
                    yield f".{name}{path}", value.replace(**{name: changed})
                except bsde.InputError:  # as when one more asset would need one more of each list
                    continue
    elif isinstance(value, tuple):
        for place in range(len(value)) if value and isinstance(value[0], Parameters) else [0]:
            for path, changed in variations(value[place]):
                yield f"[{place}]{path}", (*value[:place], changed, *value[place + 1 :])
    elif isinstance(value, bool):
        yield "", not value
    elif isinstance(value, int):
        yield "", value + 1
    elif isinstance(value, float):
        yield "", 1.04 * value or 0.01


def changes_of(trade):
    """By the field's name: the trade with that field alone changed."""
    return {
        f"{type(part).__name__}{path}": (changed, trade[1]) if place == 0 else (trade[0], changed)
        for place, part in enumerate(trade)
        for path, changed in variations(part)
    }


def digits(trade):
    solution = bsde.price(*trade, **TINY)
    return solution.price, solution.upper, solution.history


def key_of(trade):
    """None if there is no such trade."""
    try:
        problem = ResolvedTrade(*trade)
        problem.refuse_doubts()
        return problem.on_grid(problem.grid(2)).shape.key
    except bsde.InputError:
        return None


def changed_throughout(trade):
    """With every change that leaves the trade's compiled code the same."""
    key = key_of(trade)
    for field in changes_of(trade):
        changed = changes_of(trade).get(field)
        trade = changed if changed and key_of(changed) == key else trade
    return trade


def test_every_kind_of_market_is_varied():
    assert {type(trade[0]) for trade in TRADES.values()} == set(MARKETS.values())
    fields = {name for kind in PAYOFFS.values() for name in kind.model_fields}
    assert fields == {
        name for _, terms in TRADES.values() for name, _ in getattr(terms, "payoff", ())
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", TRADES)
def test_a_changed_field_gives_the_same_digits_after_another_trade_as_alone(
    name, monkeypatch, tmp_path
):
    """A number that is baked into code differs between the first trade's and the opposite's."""

    def priced(trade, idle, folders=()):
        monkeypatch.setattr(pool, "_idle", idle)
        monkeypatch.setattr(compile_cache, "_own", list(folders))
        return digits(trade)

    first, opposite = TRADES[name], changed_throughout(TRADES[name])
    after_first, from_disk, after_opposite = {}, {}, {}
    original, alone = priced(first, after_first, [tmp_path]), priced(opposite, after_opposite)
    schemes, entries = list(after_first.values()), set(tmp_path.iterdir())
    assert priced(opposite, after_first) == priced(opposite, from_disk, [tmp_path]) == alone
    assert alone != original
    for field, trade in changes_of(first).items():
        if key_of(trade) == key_of(first):
            found = [priced(trade, idle) for idle in (after_first, from_disk, after_opposite)]
            assert found[0] == found[1] == found[2], field
    assert (list(after_first.values()), set(tmp_path.iterdir())) == (schemes, entries)


@pytest.mark.slow
def test_all_greeks_have_the_same_digits_after_another_trade_as_in_a_new_process(tmp_path):
    first = TRADES["local-volatility"]
    opposite, file = changed_throughout(first), tmp_path / "trade.toml"
    before, after = (bsde.price(*t, greeks="all", paths=4096).to_dict() for t in (first, opposite))
    file.write_text(as_toml(describe_trade(ResolvedTrade(*opposite))))
    alone = json.loads(deepbsde("price", file, "--json", "--greeks=all", "--paths=4096").stdout)
    for name in ("delta_sticky_strike", "dividend_rho", "vega_buckets", "rho_buckets", "gamma"):
        assert before[name] != after[name] == alone[name], name


@pytest.mark.slow
def test_a_second_correlation_under_two_rates_is_its_own():
    option = bsde.Option(bsde.BasketCall(strike=100), maturity=1)
    trades = [(market(assets=5, borrowing_rate=0.06, correlation=c), option) for c in (0.2, 0.8)]
    settings = {"method": "backward", "steps": 10, "iterations": 300, "paths": 2**15}
    assert bsde.price_many(trades, **settings)[1].price == pytest.approx(10.34, rel=0.01)


def test_a_forgotten_number_cannot_be_read_by_compiled_code(monkeypatch):
    listed = NoteContract.numbers
    monkeypatch.setattr(
        NoteContract,
        "numbers",
        lambda self: {k: v for k, v in listed(self).items() if k != "strike"},
    )
    with pytest.raises(TypeError, match=r"NoteContract\.strike is no input"):
        bsde.price(market(), bsde.Note(maturity=1), **TINY).value(0, [100, 0])


def test_compiled_code_cannot_reach_the_trade_behind_its_scheme():
    scheme = random_scheme(ResolvedTrade(*put(2)))
    assert np.array_equal(scheme.problem.x0, [36])
    with pytest.raises(TypeError, match="serves other trades"):
        graph(lambda: tf.constant(scheme.problem.x0))()
