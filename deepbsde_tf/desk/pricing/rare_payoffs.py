"""Payoffs that an ordinary sample seldom reaches, found on paths whose ends are stretched."""

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import RunError
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.kernel.noise import sobol_noise
from deepbsde_tf.desk.kernel.payouts import Payouts
from deepbsde_tf.solvers.result import Result, width_of
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.streams import Stream

_SCRAMBLES, _POINTS = 4, 2048
_GAIN = 8  # Stretched paths are used if they lower the variance by this factor.
_UNSEEN = 3e-3  # A lower likelihood ratio marks paths that come up a few times in a million.


def _probe(trade: ResolvedTrade, fine: Array, run: Run) -> tuple[Array, Array]:
    """Return the weighted payouts less their fit on the controls, and the likelihood ratios."""
    noise = sobol_noise(trade, fine, stretched=True)
    draws = [noise.draw(run.numbers(Stream.PILOT, 2**41 + k)) for k in range(_SCRAMBLES)]
    payouts = Payouts(trade, fine, "float64" if trade.needs_float64 else "float32", noise)
    values = np.concatenate(payouts.of_draws(draws, _POINTS), dtype=float)
    values[:, -1] += 1
    values = values[np.isfinite(values).all(axis=1) & (values[:, -1] > 0)]
    fit = values[:, 1:] @ np.linalg.lstsq(values[:, 1:], values[:, 0])[0]
    return values[:, 0] - fit, values[:, -1]


def needs_stretching(trade: ResolvedTrade, fine: Array, run: Run) -> bool:
    """Tell whether most of a payoff's variance comes from paths that are seldom drawn."""
    residuals, ratios = _probe(trade, fine, run)
    return bool(np.sum(residuals**2 / ratios) > _GAIN * np.sum(residuals**2))


def refuse_unseen_value(trade: ResolvedTrade, fine: Array, run: Run, result: Result) -> None:
    """Fail if paths that a policy's sample has not seen are worth more than its interval."""
    residuals, ratios = _probe(trade, fine, run)
    unseen = abs(np.sum(residuals[ratios < _UNSEEN]) / max(len(ratios), 1))
    if unseen > width_of(result) > 0:
        raise RunError(
            f"paths that come up a few times in a million are worth about {unseen:.2g}, which no "
            "interval would cover; price that payment as a script of its own, without the right"
        )
