"""What a grid of times and a precision can resolve of an equation's coefficients.

Estimates on several grids cannot show what all of those grids miss: a short pulse or a cycle
between their times, or moves that are lost in rounding. So the coefficients are examined directly.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.axes import finite, vectorised
from deepbsde_tf.core.backend import Array, Tensor, graph, tf
from deepbsde_tf.core.errors import InputError, RunError
from deepbsde_tf.core.extrapolation import richardson
from deepbsde_tf.equations.domain import ResolvedSde, TracedSde

_TIMES, _AT_ONCE = 2**14, 512  # The times at which the coefficients are read, and of one call.
_STATES = 4  # The states at which they are read.
_GOLDEN = 0.6180339887498949  # Times that are shifted by its multiples follow no cycle.
_HOPELESS = 0.5  # The share of X's moves beyond which no error can be stated for missing them.
_COARSEST_ROUNDING = 0.1  # Of one step's noise.


class Missed(NamedTuple):
    """What an extrapolation from three grids misses of the coefficients' course in time."""

    share: float  # The largest share of any coefficient's integral that is missed, or in doubt.
    of_state: float  # The share of X's moves, less what the grids' differences show of it.
    of_driver: Array  # [value]: the same of f, in units of Y.

    def error(self, spread: Array) -> Array:
        """Return the effect on a Y_0 whose outcomes have this `spread` [value]."""
        if self.of_state > _HOPELESS:
            raise RunError(
                "the drift or the diffusion changes in time too fast for the steps, so there is no "
                "price. State `steps` as a list of times that follows it, or give an exact_step"
            )
        return np.asarray(np.hypot(self.of_state * spread, self.of_driver))


class TimeCourse:
    """The drift, the variance and the driver of a few fixed states, on a very fine grid."""

    def __init__(self, problem: TracedSde, states: Tensor) -> None:
        self._values, self._states = problem.value_dim, problem.state_dim
        self._read: Callable[[Tensor], Tensor] | None = None
        if not problem.reads_time:
            return

        def on_one_date(t: Tensor) -> Tensor:
            return finite(tf.concat(problem.rates(t, states[:_STATES]), axis=1))

        self._dtype = states.dtype
        self._read = graph(lambda times: vectorised(on_one_date, times))
        self._ends = np.linspace(0, np.sum(np.asarray(problem.lengths, float)), _TIMES + 1)
        times = self._ends[:-1] + self._ends[1] * (np.arange(_TIMES) * _GOLDEN % 1)
        amounts = self._at(times) * self._ends[1]
        self._integrals, self._sizes = _running_sum(amounts), np.abs(amounts).sum(axis=0)

    def _at(self, times: Array) -> Array:
        """Return the rates [time, state sampled, drift + variance + driver]."""
        assert self._read is not None
        blocks = np.append(times, np.zeros(-len(times) % _AT_ONCE)).reshape(-1, _AT_ONCE)
        found = [self._read(tf.constant(block, self._dtype)).numpy() for block in blocks]
        return np.concatenate(found, dtype=float)[: len(times)]

    def missed_by(self, finest: Array) -> Missed:
        """Compare the integrals with their sums on the times `finest`, [::2] and [::4]."""
        if self._read is None:
            return Missed(0.0, 0.0, np.zeros(self._values))
        rates = self._at(finest[:-1])
        coarse, middle, fine = (
            _running_sum(rates[::k] * np.diff(finest[::k])[:, None, None])[:: 4 // k]
            for k in (4, 2, 1)
        )
        place = np.clip(finest[::4] / self._ends[1], 0, _TIMES - 1e-6)
        below, beyond = place.astype(int), (place % 1)[:, None, None]
        exact = (1 - beyond) * self._integrals[below] + beyond * self._integrals[below + 1]
        limit = richardson(middle, fine)
        missed = np.abs(limit - exact).max(axis=0)
        # A smooth course leaves a third of the extrapolation's last change, which its error holds.
        shown = np.abs(limit - richardson(coarse, middle))[-1] / 3
        missed, hidden = np.maximum(missed, shown), np.maximum(missed - shown, 0)
        drift, variance, driver = np.split(self._sizes, [self._states, -self._values], axis=1)
        sizes = np.hstack([drift + np.sqrt(variance[:, : self._states]), variance, driver])
        shares, hidden_shares = (
            _over_states(each) / np.maximum(_over_states(sizes), 1e-300)
            for each in (missed, hidden)
        )
        return Missed(
            float(shares.max()),
            float(hidden_shares[: -self._values].max()),
            _over_states(hidden)[-self._values :],
        )


def _running_sum(amounts: Array) -> Array:
    return np.concatenate([0 * amounts[:1], np.cumsum(amounts, axis=0)])


def _over_states(values: Array) -> Array:
    return np.asarray(np.sqrt(np.mean(values**2, axis=0)))


def _at_start(problem: TracedSde, dtype: str) -> list[tuple[Tensor, Array, Array]]:
    """Return a few times, each with the drift and the volatility [state] of x0 then."""
    x0, found = tf.constant(np.asarray(problem.x0, dtype)[None]), []
    for share in (0.0, 0.31, 0.62, 0.93):
        t = tf.constant(share * _maturity(problem), dtype)
        drift, variance, _ = (finite(part).numpy()[0] for part in problem.rates(t, x0, True))
        found.append((t, drift.astype(float), np.sqrt(variance[: len(drift)], dtype=float)))
    return found


def _maturity(problem: TracedSde) -> float:
    return float(np.sum(problem.lengths))


def fastest_rates(problem: ResolvedSde, dtype: str) -> Array:
    """Return the spectral radii of db/dx and of df/dy near x0. Jumps count with the first.

    An explicit step is unstable once it is longer than 2 over such a rate. The slopes are secants
    over a part of the state's range, so that a root or a jump at x0 does not decide them.
    """
    name = "rate", dtype, getattr(problem, "euler", True)
    return problem.remembered(name, lambda: _fastest_rates(problem.on_one_step(dtype), dtype))


def _fastest_rates(problem: TracedSde, dtype: str) -> Array:
    x0, fastest = np.asarray(problem.x0, float), np.array([2 * problem.fastest_jumps, 0])
    for t, _, volatility in _at_start(problem, dtype)[::3]:
        moves = np.maximum(0.3 * volatility * _maturity(problem) ** 0.5, 0.01 * np.abs(x0))
        moves = np.where(moves > 0, moves, 0.01)
        x = tf.constant(np.vstack([x0, x0 + np.diag(moves)]), dtype)
        drifts = finite(problem.rates(t, x)[0]).numpy()
        slopes = [(drifts[1:] - drifts[0]) / moves[:, None], problem.driver_slopes(t, x[:1])]
        fastest = np.maximum(fastest, [np.abs(np.linalg.eigvals(each)).max() for each in slopes])
    return fastest


def check_precision(problem: TracedSde, dtype: str, shortest_step: float) -> None:
    """Refuse a state whose noise over one step would be lost in its rounding."""
    shares = _rounding_of_noise(problem, dtype, shortest_step)
    if shares.max() > _COARSEST_ROUNDING:
        place = int(shares.argmax())
        fix = 'solve with dtype="float64", or ' if dtype != "float64" else ""
        raise InputError(
            f"x0: state {place + 1} starts at {problem.x0[place]:g}, and {dtype} cannot hold its "
            f"far smaller moves; {fix}measure it from its start"
        )


def _rounding_of_noise(problem: TracedSde, dtype: str, step: float) -> Array:
    """Return each state's unit in the last place over one step's noise, or 0 if it has none."""
    noise = np.max([each[2] for each in _at_start(problem, dtype)], axis=0) * step**0.5
    last_place = np.spacing(np.abs(np.asarray(problem.x0, dtype)))
    return np.asarray(np.divide(last_place, noise, out=np.zeros(len(noise)), where=noise > 0))


def rounding_error(problem: TracedSde, dtype: str, steps: int, y0: Array, spread: Array) -> Array:
    """Estimate what rounding adds to Y_0 [value] over so many steps.

    Rounding adds to the variance of a noisy state. A state without noise, such as a clock, can be
    rounded to the same side in every step, and so can Y.
    """
    maturity, x0 = _maturity(problem), np.asarray(problem.x0, dtype)
    dates = _at_start(problem, dtype)
    drift, volatility = (np.abs([each[k] for each in dates]).max(axis=0) for k in (1, 2))
    last_place = np.spacing(np.abs(x0)).astype(float)
    lost = np.where(volatility > 0, 0, np.minimum(drift * maturity, steps * last_place / 4))
    moves = np.where(lost > 0, np.maximum(lost, 4 * last_place), 0)
    x = tf.constant(np.stack([x0, x0 + moves]), dtype)
    outcomes = finite(problem.terminal(x) + maturity * problem.rates(dates[1][0], x)[2]).numpy()
    parts: Sequence[Array] = (
        np.abs(outcomes[1] - outcomes[0]) * np.max(lost / np.where(moves > 0, moves, 1)),
        np.max(_rounding_of_noise(problem, dtype, maturity / steps)) ** 2 / 12 * spread,
        np.finfo(dtype).eps * max(steps / 8, 2 * steps**0.5) * np.abs(y0),
    )
    return np.asarray(np.linalg.norm(parts, axis=0))
