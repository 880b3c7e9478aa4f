"""Delta, gamma and theta while each strike keeps its implied volatility.

As the spot S or the day moves, the model's parameters p are fitted to the same quotes again. So

    delta = V_S + V_p p_S,    gamma = d delta / dS,    theta = V_t + V_p p_t

where V_S and V_t are the derivatives in a frozen model. The market supplies p_S, p_SS and p_t.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.kernel.payouts import Payouts, Scenario
from deepbsde_tf.desk.kernel.program.executable import Draw
from deepbsde_tf.desk.kernel.slopes import Slopes
from deepbsde_tf.desk.markets.market import AGEING, BEND, STICKY_STRIKE
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.training.settings import FROZEN

_REASON = "holding the quotes needs a built-in market and contract, and bracket or lsm"


def with_spots_moved(payouts: Payouts, move: Array) -> Scenario:
    """Return the scenario in which the spots have moved by `move` [asset], and the fit too."""
    market, x0, _ = payouts.scenario
    moved = np.array(x0)
    moved[: len(move)] += move
    if STICKY_STRIKE in market.risk_shapes():
        market, _ = market.bumped(x0[None], {STICKY_STRIKE: move, BEND: 0.5 * move**2})
    return Scenario(market, moved)


def gamma_by_refitting(
    on_ramps: dict[int, Payouts], sizes: Array
) -> Callable[[Draw, int, int, float], Array]:
    """Return (draw, paths, width, margin) -> gamma [asset, asset], by differences of delta.

    Each spot moves up and down by `width` times its entry of `sizes`, on the ramps of that width.
    """
    moves = {
        width: [width * side * each for each in np.diag(sizes) for side in (1, -1)]
        for width in on_ramps
    }
    slopes = {
        width: [
            Slopes(
                dataclasses.replace(payouts, moved=with_spots_moved(payouts, move)),
                [STICKY_STRIKE, BEND],
            )
            for move in moves[width]
        ]
        for width, payouts in on_ramps.items()
    }

    def gamma(draw: Draw, count: int, width: int, margin: float) -> Array:
        deltas = []
        for move, reverse_pass in zip(moves[width], slopes[width], strict=True):
            frozen, fitted = reverse_pass(draw, count, margin=margin)
            delta = frozen.mean(axis=0, dtype=float) + fitted[STICKY_STRIKE]
            deltas.append(delta + move * fitted[BEND])
        rows = np.subtract(deltas[::2], deltas[1::2]) / (2 * width * sizes[:, None])
        return np.asarray(0.5 * (rows + rows.T))

    return gamma


def name_deltas(problem: ResolvedTrade, result: Result, holds_quotes: bool) -> None:
    """Put each Greek under its final key. Until now, `delta` has been that of a frozen model.

    If the estimator `holds_quotes`, its gamma and theta are final. Otherwise they are frozen too.
    """
    market = problem.market
    for name in market.plain_deltas():
        _copy(result, "delta", name)
    for name in market.greeks_that_refit():
        if getattr(result, name) is None or (holds_quotes and name != "delta"):
            continue
        _copy(result, name, FROZEN[name])
        if holds_quotes:
            _copy(result, STICKY_STRIKE, name)
        else:
            vars(result).update({name: None, f"{name}_std_error": None})
            result.warnings.append(f"There is no {name}, but {FROZEN[name]}: {_REASON}.")


def _copy(result: Result, source: str, target: str) -> None:
    for ending in ("", "_std_error"):
        setattr(result, target + ending, getattr(result, source + ending))
    result.error_parts.pop(target, None)
    if source in result.error_parts:
        result.error_parts[target] = result.error_parts[source]


def with_ageing(names: list[str], trade: ResolvedTrade) -> list[str]:
    """Return the `names`, with the fit's own part of theta if that is among them."""
    return [*names, AGEING] if "theta" in names and AGEING in trade.risk_shapes() else names
