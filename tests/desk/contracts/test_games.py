"""Scripts in which both sides have a right."""

import numpy as np
import pytest

import deepbsde_tf as bsde
from experiments.desk.games_and_jumps import game_put
from tests.helpers import FAST, assert_brackets, market


def both_rights(holder, issuer, dates, **keys):
    rights = {"dates": dates, "do": f"holder_may_end({holder})\nissuer_may_end({issuer})"}
    return bsde.Script(maturity=1, event=[rights, {"do": "pay(spot)"}], **keys)


@pytest.mark.slow
def test_a_game_put_has_both_bounds_both_policies_and_its_reports(tmp_path):
    found = bsde.price(*game_put(1), **FAST, out=tmp_path / "run")
    assert_brackets(found, 13.44786, 0.004)
    states = [[60.0], [100.0], [130.0]]
    loaded = bsde.load(tmp_path / "run")
    assert loaded.exercise(0.1, states).tolist() == [True, False, False]
    assert loaded.issuer_exercise(0.1, states).tolist() == [False, True, False]
    assert loaded.value(0.1, states)[:2] == pytest.approx([40, 5])
    assert -0.75 < found.delta[0] < -0.6
    chances = found.exercise_probability + found.issuer_exercise_probability
    assert chances[:-1] == pytest.approx(found.end_probability[:-1], abs=1e-6)
    assert found.issuer_exercise_probability.sum() > 0.2
    paid = sum(row["present_value"] for row in found.cash_flows())
    assert paid == pytest.approx(found.price, rel=0.02)
    assert max(found.exposure()["discounted"]) == pytest.approx(found.price, rel=0.03)
    assert len(found.plot().axes) > 1
    found.export(tmp_path / "model")


@pytest.mark.slow
@pytest.mark.parametrize(("holder", "issuer", "value"), [(50, "0.9 * spot", 90), (120, 90, 120)])
def test_the_holder_has_the_last_word_today_too(holder, issuer, value):
    found = bsde.price(market(), both_rights(holder, issuer, [0, 0.5]), iterations=30, paths=2048)
    called = value == 90
    assert found.price == pytest.approx(value, rel=0.01 * called + 1e-6)
    if not called:
        assert (found.expected_life, found.delta[0]) == (0, 0)
        assert found.exercise_probability[0] == 1
    else:
        assert found.delta[0] == pytest.approx(0.9, abs=0.02)


def test_a_past_end_says_which_side_it_was_if_that_matters():
    past = {"start": -0.5, "called": 0, "dates": [0, 0.5], "payment_lag": 5}
    with pytest.raises(bsde.InputError, match=r"called_by: .*95.*105"):
        bsde.price(market(), both_rights(95, 105, **past))
    prices = [
        bsde.price(market(), both_rights(95, 105, called_by=side, **past)).price
        for side in ("holder", "issuer")
    ]
    assert prices == pytest.approx(np.array([95, 105]) * np.exp(-0.02 * 5 / 252), rel=1e-5)


@pytest.mark.parametrize("method", ["lsm", "backward", "forward", "dbdp"])
def test_a_method_with_one_right_refuses_a_game(method):
    with pytest.raises(bsde.InputError, match="does not take rights on both sides; use bracket"):
        bsde.price(*game_put(1), method=method)
