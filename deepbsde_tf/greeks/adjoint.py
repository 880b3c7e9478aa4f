"""All first-order Greeks from one backward pass over Sobol points, with ramps for the jumps.

Some points are swept again with ramps twice as wide, and some with a policy that hesitates. What
those change measures the bias, and goes into the error bar.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy

from deepbsde_tf._backend import Array, Tensor
from deepbsde_tf.engine.evaluation import Z95
from deepbsde_tf.engine.run import Run
from deepbsde_tf.engine.streams import Stream
from deepbsde_tf.errors import RunError
from deepbsde_tf.greeks.bumps import bumps_beside_jumps, gamma_bumps, thinness
from deepbsde_tf.methods.sweep.sweeps import Sweep, side_by_side
from deepbsde_tf.reuse.padding import capacity

Greeks = dict[str, Array]
Estimator = Callable[[Tensor, float], Greeks]  # (noise, blur)
_SCRAMBLES = (8, 16)  # of dear paths, and of others
_CHECKED = 4  # one scramble in so many is swept again
# The wider ramp changes a Greek by three times a bias of second order. That much is taken out, and
# as much is held in doubt, since two levels that coincide leave a bias of first order.
_BIAS_SHARE = 1 / 3
_PASS_COST = 5  # in forward sweeps, with the checks
# A sample aims at the first relative error, by vector norm, with the first work (see
# `path_cost`); and at the second, in delta or in what was asked for by name, with the second.
_FINE_ERROR, _USUAL_ERROR = 0.004, 0.011
_LITTLE_WORK, _MUCH_WORK = 4e8, 5e9
_FULL_TOLERANCE = 5e-4  # a looser one shrinks the sample
_MOST_PATTERNS = 8
_GAMMA_SHARE = 0.7  # of the bump beside a jump, since the check doubles it


def greeks(
    sweep: Sweep, run: Run, names: list[str], width: float
) -> dict[str, tuple[Array, Array]]:
    """Each Greek with its standard error. `width` is that of the price's interval."""
    found: dict[str, tuple[Array, Array]] = {}

    def first_order(xi: Tensor, blur: float) -> Greeks:
        derivatives = sweep.derivatives(xi, names, blur * sweep.problem.contract.jumps)
        return derivatives | {"delta": derivatives["delta"].mean(axis=0)}

    if set(names) - {"gamma"}:
        sample = _Sample(
            sweep, run, Stream.GREEKS, first_order, sweep.problem.contract.jumps, width
        )
        found |= sample.estimates(_PASS_COST)
    if "gamma" in names:
        patterns = scipy.linalg.hadamard(capacity(min(sweep.problem.assets, _MOST_PATTERNS), 1))
        gamma = _gamma(sweep, names, patterns, run.plan.settings.seed)
        sample = _Sample(sweep, run, Stream.GAMMA, gamma, True, width)
        found |= sample.estimates(2 * len(patterns) * _PASS_COST)
    return {name: found[name] for name in names}


def _gamma(sweep: Sweep, names: list[str], patterns: Array, seed: int) -> Estimator:
    """E[(delta+ - delta-) s^T] / 2 size, from bumps along signs s.

    The `patterns` are orthogonal, so that one asset's bump leaves no noise in another's column.
    """
    problem = sweep.problem
    size = gamma_bumps(problem, sweep.dtype)
    if problem.contract.jumps:
        size = (
            _GAMMA_SHARE * thinness(problem) * bumps_beside_jumps(problem, sweep.fine, sweep.dtype)
        )
    flips = np.random.default_rng(seed).choice([-1.0, 1.0], (sweep.paths, problem.assets))

    def gamma(xi: Tensor, blur: float) -> Greeks:
        total = np.zeros((problem.assets,) * 2)
        for pattern in patterns:
            bumps = blur * size * flips * np.resize(pattern, problem.assets)
            up, down = (sweep.derivatives(xi, names, blur, s * bumps)["delta"] for s in (1, -1))
            total += (up - down).T @ (0.5 / bumps) / (sweep.paths * len(patterns))
        return {"gamma": 0.5 * (total + total.T)}

    return gamma


class _Sample:
    """Rounds, in each of which every scramble gives one more chunk."""

    def __init__(
        self,
        sweep: Sweep,
        run: Run,
        stream: Stream,
        estimator: Estimator,
        blurs: bool,
        width: float,
    ) -> None:
        self.sweep, self.run, self.stream, self.estimator = sweep, run, stream, estimator
        self.blurs, self.margin = blurs, width
        self._sums: dict[str, Array] = {}  # each [scramble, ...]
        self._smoothing: Greeks = {}
        self._hesitation: Greeks = {}
        self._rounds = 0

    def estimates(self, passes: float) -> dict[str, tuple[Array, Array]]:
        """One chunk's estimate costs so many forward `passes`."""
        run, cost = self.run, passes * self.sweep.chunk_cost
        count = _SCRAMBLES[_SCRAMBLES[1] * cost <= _LITTLE_WORK]
        seed = run.plan.settings.seed
        sources = [self.sweep.chunks(seed, self.stream, index) for index in range(count)]
        wanted = 1
        while self._rounds < wanted:
            self._add_round(sources)
            if self._rounds in (1, wanted):
                wanted = self._wanted_rounds(count * cost, count)
            if not run.until(run.deadline(1.0), self.stream.name.lower(), wanted)(self._rounds):
                break
        found = {}
        for name, (mean, error) in self._means().items():
            if not np.isfinite(mean).all():
                raise RunError(f"the estimate of '{name}' is not finite; use dtype float64")
            bias = _BIAS_SHARE * self._smoothing.get(name, 0) / self._rounds
            doubt = np.hypot(bias, self._hesitation.get(name, 0) / self._rounds)
            found[name] = mean - bias, np.hypot(error, doubt)
        return found

    def _add_round(self, sources: list[Iterator[Tensor]]) -> None:
        def both(index: int) -> tuple[Greeks, Greeks | None, Tensor]:
            xi = next(sources[index])
            wider = self.estimator(xi, 2.0) if self.blurs and index % _CHECKED == 0 else None
            return self.estimator(xi, 1.0), wider, xi if index % _CHECKED == 1 else None

        def add_changes(totals: Greeks, pairs: list[tuple[Greeks, Greeks]]) -> None:
            for name in pairs[0][0] if pairs else ():
                change = np.mean([other[name] - own[name] for own, other in pairs], axis=0)
                totals[name] = totals.get(name, 0) + change

        found = side_by_side(both, range(len(sources)))
        for name in found[0][0]:
            self._sums[name] = self._sums.get(name, 0) + np.stack([own[name] for own, *_ in found])
        add_changes(self._smoothing, [(own, wider) for own, wider, _ in found if wider])
        if (policy := self.sweep.policy) is not None:
            # A price feels a wrong decision to second order, but a Greek feels it to first.
            kept = [(own, xi) for own, _, xi in found if xi is not None]
            policy.hesitate(self.margin)
            pairs = side_by_side(lambda each: (each[0], self.estimator(each[1], 1.0)), kept)
            policy.hesitate(0.0)
            add_changes(self._hesitation, pairs)
        self._rounds += 1

    def _means(self) -> dict[str, tuple[Array, Array]]:
        """With errors widened from Student's law to the normal, as the scrambles are few."""
        found = {}
        for name, sums in self._sums.items():
            means, count = sums / self._rounds, len(sums)
            widening = scipy.special.stdtrit(count - 1, 0.975) / Z95
            found[name] = means.mean(axis=0), widening * means.std(axis=0, ddof=1) / count**0.5
        return found

    def _wanted_rounds(self, cost: float, scrambles: int) -> int:
        """Whoever states the paths or a tolerance has said how much work the price is worth."""
        settings = self.run.plan.settings
        share = min((_FULL_TOLERANCE / (settings.tolerance or _FULL_TOLERANCE)) ** 2, 1)
        wanted = 1.0
        for name, (mean, error) in self._means().items():
            noise = self._rounds * np.sum(error**2) / max(np.sum(mean**2), 1e-300)
            if name != "rho":  # it may be a small difference of the drift's and the discount's
                wanted = max(wanted, min(noise / _FINE_ERROR**2, share * _LITTLE_WORK / cost))
            if name not in ("rho", "vega"):
                wanted = max(wanted, min(noise / _USUAL_ERROR**2, share**2 * _MUCH_WORK / cost))
        stated = (settings.paths or math.inf) / (scrambles * self.sweep.paths)
        return max(round(min(wanted, stated)), 1)
