"""All first-order Greeks from the kernel's reverse pass on Sobol points, with ramps for the jumps.

Some points are taken again with ramps twice as wide, and some with an exercise margin. What
those change measures the bias, and goes into the error bar.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import RunError
from deepbsde_tf.desk.greeks import sizing
from deepbsde_tf.desk.greeks.bumps import (
    CHECKED_SHARE,
    bumps_beside_jumps,
    gamma_bumps,
    smallest_correlation_scale,
)
from deepbsde_tf.desk.greeks.held_quotes import gamma_by_refitting, with_ageing
from deepbsde_tf.desk.greeks.kernel_differences import KernelDifferences
from deepbsde_tf.desk.kernel.payouts import TASK_PATHS, Payouts, task_paths
from deepbsde_tf.desk.kernel.program.executable import Draw
from deepbsde_tf.desk.kernel.slopes import Slopes
from deepbsde_tf.desk.markets.market import AGEING
from deepbsde_tf.solvers.result import ErrorParts, Result, width_of
from deepbsde_tf.solvers.stopping.interval import DECISIVE
from deepbsde_tf.training.evaluation import Z95
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.settings import STICKY_DELTAS
from deepbsde_tf.training.streams import Stream
from deepbsde_tf.training.threads import side_by_side

Greeks = dict[str, Array]
Estimates = dict[str, tuple[Array, ErrorParts]]


class Means(NamedTuple):
    """Over the paths of one task."""

    greeks: Greeks
    delta_moments: Array = np.zeros(2)  # the first two of the size of one path's delta, if known


Estimator = Callable[[Draw, int, int, float], Means]  # (draw, paths, smoothing width, margin)

_SCRAMBLES, _STUDENT = 16, 2.1314  # and the 97.5% quantile of t, with one degree fewer
_CHECKED = 4  # one scramble in so many is taken again
# The wider ramp changes a Greek by three times a bias of second order. That much is taken out, and
# as much joins the error, since two levels that coincide leave a bias of first order.
_BIAS_SHARE = 1 / 3
_PATHS_OF_A_RAMP, _NARROWEST = 2**13, 0.4  # at which its usual width is best; and of that width
_PASS_COST = 5  # in forward passes, with the checks
_DECISION_COST = 100  # of asking a network about one state; see `path_cost`
# A sample aims at `sizing.FINE_ERROR` with the first work; and with the second at this relative
# error, in delta or in what was asked for by name.
_USUAL_ERROR = 0.011
_LITTLE_WORK, _MUCH_WORK = 8e8, 1e10
_MOST_PATTERNS = 8
_REFITTED_SHARE = 0.5  # Of gamma's usual bump. The fit follows the spot to second order only.
_BUMPS_BIAS = 0.02  # By this share, a difference may be off a derivative without any jump.


def greeks(payouts: Payouts, run: Run, names: list[str], priced: Result) -> Estimates:
    """Return each Greek with its error, for a trade that has been `priced`."""
    found: Estimates = {}
    jumps = payouts.trade.contract.jumps
    if names and not payouts.trade.contract.has_ramps and (jumps or _hides_a_jump(payouts, run)):
        differences = KernelDifferences(payouts, names)
        sample = _Sample(
            payouts, run, Stream.GREEKS, lambda *task: Means(differences(*task)), True, priced
        )
        return _adding_up(sample.estimates(differences.passes / _PASS_COST * (1 + 1 / _CHECKED)))
    if set(names) - {"gamma"}:
        slopes = _on_ramps(payouts, with_ageing(names, payouts.trade), _narrowing(payouts, run))

        def first_order(draw: Draw, count: int, smoothing_width: int, margin: float) -> Means:
            deltas, means = slopes[smoothing_width](draw, count, margin=margin)
            delta = deltas.mean(axis=0, dtype=float)
            sticky = {name: delta + means[name] for name in STICKY_DELTAS if name in means}
            if AGEING in means:
                means["theta"] = means["theta"] + means.pop(AGEING).sum()
            sizes = np.linalg.norm(deltas.astype(float), axis=1)
            moments = np.array([sizes.mean(), np.mean(sizes**2)])
            return Means(means | sticky | {"delta": delta}, moments)

        found |= _Sample(payouts, run, Stream.GREEKS, first_order, jumps, priced).estimates(1)
    if "gamma" in names and "gamma" in payouts.trade.market.greeks_that_refit():
        on_ramps = {k: dataclasses.replace(payouts, smoothing_width=k * jumps) for k in (1, 2)}
        refitted = gamma_by_refitting(on_ramps, _REFITTED_SHARE * _gamma_sizes(payouts))
        sample = _Sample(
            payouts,
            run,
            Stream.GAMMA,
            lambda *task: Means({"gamma": refitted(*task)}),
            True,
            priced,
        )
        found |= sample.estimates(2 * payouts.trade.assets)
    elif "gamma" in names:
        patterns: Array = np.ones((1, 1))  # Sylvester's matrix, whose rows are orthogonal
        while len(patterns) < min(payouts.trade.assets, _MOST_PATTERNS):
            patterns = np.kron([[1, 1], [1, -1]], patterns)
        gamma = _gamma(payouts, patterns, run.plan.settings.seed)
        found |= _Sample(payouts, run, Stream.GAMMA, gamma, True, priced).estimates(
            2 * len(patterns)
        )
    return {name: found[name] for name in names}


def _adding_up(found: Estimates) -> Estimates:
    """Make noisy buckets add up to each asset's vega. Each takes its share of the variance.

    A difference that their errors do not explain is a bias, and stays in sight.
    """
    if not {"vega", "vega_buckets"} <= found.keys():
        return found
    (buckets, parts), (vega, of_vega) = found["vega_buckets"], found["vega"]
    variances = parts.error**2
    shares = variances / np.maximum(variances.sum(axis=(1, 2), keepdims=True), 1e-300)
    missing = vega - buckets.sum(axis=(1, 2))
    missing *= np.abs(missing) < DECISIVE * np.sqrt(variances.sum(axis=(1, 2)) + of_vega.error**2)
    return found | {"vega_buckets": (buckets + shares * missing[:, None, None], parts)}


def _hides_a_jump(payouts: Payouts, run: Run) -> bool:
    """Tell whether differences feel a slope that paths do not, as that of a very steep ramp."""
    names = ["delta", "vega"] if "vega" in payouts.trade.risk_shapes() else ["delta"]
    slopes, differences = Slopes(payouts, names), KernelDifferences(payouts, names, together=True)
    paths = task_paths(differences.passes * payouts.cost)

    def gap(scramble: int) -> Array:
        draw = payouts.noise.draw(run.numbers(Stream.PILOT, scramble))
        deltas, means = slopes(draw, paths)
        pathwise = means | {"delta": deltas.mean(axis=0, dtype=float)}
        bumped = differences(draw, paths, 1, 0.0)
        along = {name: np.sum(differences.direction(name) * pathwise[name]) for name in names}
        return np.array([(bumped[name] - along[name], bumped[name]) for name in names])

    gaps, sizes = np.transpose(list(side_by_side(gap, range(_SCRAMBLES))))
    mean, error = _mean_and_error(gaps.T)
    return bool(np.any(np.abs(mean) > 3 * error + _BUMPS_BIAS * np.abs(sizes).mean(axis=1)))


def _gamma_sizes(payouts: Payouts) -> Array:
    """Return how far each spot moves for gamma: [asset]."""
    trade, dtype = payouts.trade, payouts.dtype
    if not trade.contract.jumps:
        return gamma_bumps(trade, dtype)
    beside_jumps = bumps_beside_jumps(trade, payouts.fine, dtype)
    return CHECKED_SHARE * smallest_correlation_scale(trade) * beside_jumps


def _narrowing(payouts: Payouts, run: Run) -> float:
    """A narrower ramp has less bias and more noise. The best falls as paths^(-1/5)."""
    paths = min(_LITTLE_WORK / (_PASS_COST * payouts.cost), run.plan.settings.paths or math.inf)
    return float(np.clip((_PATHS_OF_A_RAMP / paths) ** 0.2, _NARROWEST, 1))


def _on_ramps(payouts: Payouts, names: list[str], scale: float) -> dict[int, Slopes]:
    """On ramps of the usual width times `scale`, and on those twice as wide."""
    if not payouts.trade.contract.jumps:
        return dict.fromkeys((1, 2), Slopes(payouts, names))
    return {
        k: Slopes(dataclasses.replace(payouts, smoothing_width=k * scale), names) for k in (1, 2)
    }


def _gamma(payouts: Payouts, patterns: Array, seed: int) -> Estimator:
    """E[(delta+ - delta-) s^T] / 2 size, from bumps along signs s.

    The `patterns` are orthogonal, so that one asset's bump leaves no noise in another's column.
    """
    trade, size, slopes = payouts.trade, _gamma_sizes(payouts), _on_ramps(payouts, [], 1.0)
    flips = np.random.default_rng(seed).choice([-1.0, 1.0], (TASK_PATHS, trade.assets))

    def gamma(draw: Draw, count: int, smoothing_width: int, margin: float) -> Means:
        total = np.zeros((trade.assets,) * 2)
        for pattern in patterns:
            bumps = smoothing_width * size * flips[:count] * np.resize(pattern, trade.assets)
            up, down = (
                slopes[smoothing_width](draw, count, s * bumps, margin).deltas for s in (1, -1)
            )
            total += (up - down).T @ (0.5 / bumps) / (count * len(patterns))
        return Means({"gamma": 0.5 * (total + total.T)})

    return gamma


@dataclasses.dataclass
class _Sample:
    """Rounds, in each of which every scramble gives as many more paths."""

    payouts: Payouts
    run: Run
    stream: Stream
    estimator: Estimator
    is_smoothed: bool
    priced: Result

    def estimates(self, passes: float) -> Estimates:
        """One path's estimate takes so many reverse `passes`."""
        run, policy = self.run, self.payouts.policy
        decisions = 0 if policy is None else _DECISION_COST * len(policy.times)
        cost = passes * (_PASS_COST * self.payouts.cost + decisions)
        paths = task_paths(cost)
        # By scramble: the Greeks, and what a wider ramp and an exercise margin change in them.
        sums: dict[str, Array] = {}
        moments, rounds, wanted = np.zeros(2), 0, 1
        while rounds < wanted:
            goes_on = run.until(run.deadline(1.0), self.stream.name.lower(), wanted)
            tasks = (
                (at * paths, paths, k) for at in range(rounds, wanted) for k in range(_SCRAMBLES)
            )
            for done, found in enumerate(side_by_side(self._task, tasks)):
                moments += found.delta_moments
                for name, rows in found.greeks.items():
                    by_scramble = sums.setdefault(name, np.zeros((_SCRAMBLES, *rows.shape)))
                    by_scramble[done % _SCRAMBLES] += rows
                if (done + 1) % _SCRAMBLES == 0 and not goes_on(rounds := rounds + 1):
                    return _with_errors(sums, moments, rounds, paths)
            wanted = min(self._wanted_rounds(sums, rounds, _SCRAMBLES * paths, cost), 8 * rounds)
        return _with_errors(sums, moments, rounds, paths)

    def _task(self, task: tuple[int, int, int]) -> Means:
        first, paths, scramble = task
        draw = self.payouts.noise.draw(self.run.numbers(self.stream, scramble), first)
        own = wider = delayed = self.estimator(draw, paths, 1, 0.0)
        if self.is_smoothed and scramble % _CHECKED == 0:
            wider = self.estimator(draw, paths, 2, 0.0)
        # A price feels a wrong decision to second order, but a Greek feels it to first.
        if self.payouts.policy is not None and scramble % _CHECKED == 1:
            delayed = self.estimator(draw, paths, 1, width_of(self.priced))
        rows = {
            k: np.stack([v, wider.greeks[k] - v, delayed.greeks[k] - v])
            for k, v in own.greeks.items()
        }
        return own._replace(greeks=rows)

    def _wanted_rounds(self, sums: Greeks, rounds: int, paths: int, cost: float) -> int:
        """A round has so many `paths`, each of this `cost`."""
        settings = self.run.plan.settings
        share, wanted = sizing.effort(settings), [1.0]
        little, much = share * _LITTLE_WORK / cost / paths, share**2 * _MUCH_WORK / cost / paths
        if "gamma" in sums:  # far the noisiest, so a loose tolerance takes less from it
            much /= share**1.5
        for name, by_scramble in sums.items():
            if name in self.payouts.trade.market.risk_shapes() and sums.keys() & {"delta", "vega"}:
                continue  # they take the sample of the usual Greeks
            pilot = *_mean_and_error(by_scramble[:, 0] / rounds), rounds
            small = sizing.small_size(name, self.priced.price, self.payouts.trade)
            if name != "rho":  # it may be a small difference of the drift's and the discount's
                wanted.append(sizing.draws_for(sizing.FINE_ERROR, *pilot, little, small))
            if name not in ("rho", "vega"):
                wanted.append(sizing.draws_for(_USUAL_ERROR, *pilot, much, small))
        return round(min(max(wanted), (settings.paths or math.inf) / paths))


def _mean_and_error(means: Array) -> tuple[Array, Array]:
    """The error is widened from Student's law to the normal, as the scrambles are few."""
    if not np.isfinite(means).all():
        raise RunError("the estimate of a Greek is not finite; use dtype float64")
    return means.mean(axis=0), _STUDENT / Z95 * means.std(axis=0, ddof=1) / _SCRAMBLES**0.5


def _with_errors(sums: Greeks, delta_moments: Array, rounds: int, paths: int) -> Estimates:
    """In few dimensions, all scrambles may put the same number of points beyond a kink. By the
    rule of three, the mean may then be off by three paths' worth at 95%, which joins the error.
    """
    first, second = delta_moments
    found, unseen = {}, 3 / Z95 * second / (paths * first**2) if first else 0.0
    for name, by_scramble in sums.items():
        mean, error = _mean_and_error(by_scramble[:, 0] / rounds)
        smoothing, policy_bias = _CHECKED * by_scramble[:, 1:].mean(axis=0) / rounds
        bias = _BIAS_SHARE * smoothing
        parts = ErrorParts.of(
            by_scramble[:, 0], np.hypot(error, unseen * mean), np.hypot(bias, policy_bias)
        )
        found[name] = mean - bias, parts
    return found
