"""How long the bracket trains, and how much it samples."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from deepbsde_tf.core.limits import MAX_PATHS
from deepbsde_tf.solvers.bracket.bracket_scheme import BracketScheme
from deepbsde_tf.solvers.bracket.scales import Scales
from deepbsde_tf.solvers.method import USUAL_CHUNKS, Start
from deepbsde_tf.solvers.stopping.discretisation import TOLERANCE_SHARE, is_covered
from deepbsde_tf.solvers.stopping.interval import (
    DECISIVE,
    FINE_WIDTH,
    USUAL_WIDTH,
    reachable,
    rounding,
)
from deepbsde_tf.training.evaluation import Z95, Evaluator
from deepbsde_tf.training.run import PILOTS_END, TRAINING_ENDS, Run
from deepbsde_tf.training.streams import Stream
from deepbsde_tf.training.trainer import Trainer

_INNER_CHOICES = (0, 3, 7, 15, 31, 63)
_PILOT_INNER = 7
_PILOT_CHUNKS = 8  # without inner draws; a quarter of that with them
_INNER_COST = 0.75  # of an inner draw, in chunks: it runs one head of the networks and no recursion
_FEWEST_PATHS = 4096  # for the normal approximation behind the interval
_MARGIN = 0.85  # of the tolerance: what a pilot must foresee, as the final sample will differ
_NEARLY = 1.5  # how much wider than its run a revaluation may be
_SCENARIO_WIDTH = 1e-3  # Of the price. No scenario needs a narrower interval.
_FIRST_ROUND = 160  # iterations, where a tolerance may be met sooner than by default
_SECOND_EFFORT = 2.0  # times the default sample
_ROUGH_WIDTH = 3e-3  # of the price: sampling error that a rough g may leave after that
_JUMPING_WIDTH = 1.2e-3  # of the price: no training hedges a market's jumps, so sampling aims at it
_MOST_FOR_JUMPS = 10.0  # times the sample, for that
_CHEAP_PATHS = 2.0  # a `substep_factor` up to which that effort includes more training
_BRIEFLY = 6  # a revaluation trains for the default iterations over this
_LATER_ROUNDS = 0.5  # of the learning rate


@dataclass(frozen=True)
class Forecast:
    """What a pilot sample foresees for one number of inner draws."""

    inner_draws: int
    price: float
    gap: float
    spread: float  # width of the interval beyond the gap, times the root of the path count

    @property
    def cost(self) -> float:
        return 1 + _INNER_COST * self.inner_draws

    def width(self, paths: float) -> float:
        return self.gap + self.spread / math.sqrt(paths)

    def paths_for(self, width: float) -> float:
        if width <= self.gap:
            return math.inf if self.spread else _FEWEST_PATHS
        return max((self.spread / (width - self.gap)) ** 2, _FEWEST_PATHS)


class Budget:
    """Trains in rounds until a pilot foresees the goal, or until the default work is done."""

    def __init__(self, scheme: BracketScheme, evaluate: Evaluator, run: Run, start: Start | None):
        self.scheme, self.evaluate, self.run, self.start = scheme, evaluate, run, start
        self.passes = scheme.affordable_chunks(USUAL_CHUNKS)  # inner draws included
        tolerance = run.plan.settings.tolerance
        self.tolerance = tolerance if reachable(tolerance, scheme.dtype) else None

    def train(self) -> tuple[Forecast, float]:
        """Return the forecast with whose inner draws to price, and the paths."""
        run, deadline = self.run, self.run.deadline(TRAINING_ENDS)
        trainer = Trainer.of(self.scheme, run, run.plan.batch_size)
        if self.start is not None and self.start.width == math.inf:  # a pilot would cost more
            trainer.trace(run)
            trainer.fit(run, 0, run.plan.iterations // _BRIEFLY, deadline, _LATER_ROUNDS)
            return Forecast(0, self.start.price, 0.0, 0.0), _FEWEST_PATHS
        rounds = itertools.islice(enumerate(self._rounds()), run.checkpoint.stage, None)
        forecasts: list[Forecast] = []
        for stage, (iterations, effort) in rounds:
            fresh = stage == 0 and self.start is None
            if iterations:
                trainer.trace(run)
            trainer.fit(run, stage, iterations, deadline, 1.0 if fresh else _LATER_ROUNDS)
            if iterations or not forecasts:  # the same weights have the same pilot
                forecasts = self._pilot(stage if iterations else 0)
            passes = effort * self.passes
            width = self._goal(forecasts[-1].price)
            if width is not None and (chosen := self._cheapest(forecasts, width, passes)):
                return chosen, chosen.paths_for(width)
            run.cut_short |= run.elapsed() > deadline
            best = min(forecasts, key=lambda f: f.width(self._affordable(f, passes)))
            usual = best.width(self._affordable(best, passes)) <= USUAL_WIDTH * best.price
            if run.cut_short or (usual and width is None):
                break
        noisy = best.width(self._affordable(best, passes)) - best.gap > _ROUGH_WIDTH * best.price
        if noisy and not self.scheme.problem.linear and run.plan.settings.iterations is None:
            passes *= _SECOND_EFFORT**2
        if self.scheme.outline.extra_noise and run.plan.settings.iterations is None:
            share = 1 - TOLERANCE_SHARE if is_covered(self.scheme.problem, run) else 1
            width = share * _JUMPING_WIDTH * best.price
            if best.width(self._affordable(best, passes)) > width:
                passes *= _MOST_FOR_JUMPS
                if chosen := self._cheapest(forecasts, width, passes):
                    return chosen, chosen.paths_for(width)
                best = min(forecasts, key=lambda f: f.width(self._affordable(f, passes)))
        enough = best.paths_for(best.gap + max(FINE_WIDTH * best.price, 0.1 * best.gap))
        # Short of a tolerance, sampling goes on until the time limit ends it.
        most = MAX_PATHS if self.tolerance else self._affordable(best, passes)
        return best, min(enough, most)

    def _rounds(self) -> Iterator[tuple[int, float]]:
        """The iterations of each round, and the sampling that is then worth more than another."""
        full, stated = self.run.plan.iterations, self.run.plan.settings.iterations is not None
        if self.start is not None:
            yield from [(0, 1.0), (full // _BRIEFLY, 1.0)]
        elif self.tolerance and not stated:
            # Across substeps the gap yields to inner draws, and hardly to more training.
            yield (
                min(full, _FIRST_ROUND),
                0.5 if self.scheme.substep_factor <= _CHEAP_PATHS else 2.0,
            )
        yield full, 1.0
        if self.tolerance:
            yield from ((max(full, 100) * 2**k, 2.0**k) for k in itertools.count(1))
        elif not stated:
            trains_again = self.scheme.substep_factor <= _CHEAP_PATHS
            yield full if trains_again else 0, _SECOND_EFFORT

    def _goal(self, price: float) -> float | None:
        """The width to foresee, less what rounding will add."""
        if self.tolerance:
            # A price near zero has no relative accuracy to reach.
            size = max(price, 1e-4 * float(Scales(*self.scheme.scales.numpy()[0]).doubling))
            share = 1 - TOLERANCE_SHARE if is_covered(self.scheme.problem, self.run) else _MARGIN
            return share * (self.tolerance - 2 * rounding(self.scheme.dtype)) * size
        if self.start is not None:
            # A price that has fallen keeps the run's width, and one that has risen its share.
            width = _NEARLY * self.start.width * max(price / max(self.start.price, 1e-30), 1)
            width = max(width, _SCENARIO_WIDTH * price if self.start.is_scenario else 0)
            return width - 2 * rounding(self.scheme.dtype) * price
        return None

    def _cheapest(self, forecasts: list[Forecast], width: float, passes: float) -> Forecast | None:
        """That reaches `width` with the paths that are stated, or else with affordable ones."""
        stated = self.run.plan.settings.paths
        enough = [
            f for f in forecasts if f.paths_for(width) <= (stated or self._affordable(f, passes))
        ]
        return min(enough, key=lambda f: f.cost * (stated or f.paths_for(width)), default=None)

    def _affordable(self, forecast: Forecast, passes: float) -> float:
        return max(passes * self.scheme.chunk_paths / forecast.cost, _FEWEST_PATHS)

    def _pilot(self, stage: int) -> list[Forecast]:
        """Try two numbers of inner draws on paths that the final sample will not contain.

        J inner draws leave the share s = 1 / (J + 1) of what the martingale misses, so the variance
        is linear in s, and the gap is taken to be linear in sqrt(s) or s, whichever is worse.
        """
        chunks = max(_PILOT_CHUNKS, _FEWEST_PATHS // self.scheme.chunk_paths)
        stated = (self.run.plan.settings.paths or math.inf) / self.scheme.chunk_paths
        chunks = math.ceil(min(chunks, stated / 4))
        plain = self._try(stage, 0, chunks)
        if self.run.elapsed() > self.run.deadline(PILOTS_END):
            return [plain]
        tried = self._try(stage, _PILOT_INNER, math.ceil(chunks / 4))

        def between(none: float, some: float, inner_draws: int, power: float) -> float:
            share, tried_share = (inner_draws + 1) ** -power, (_PILOT_INNER + 1) ** -power
            line = some + (none - some) * (share - tried_share) / (1 - tried_share)
            return max(line, some * min(share / tried_share, 1))

        forecasts = []
        for count in _INNER_CHOICES:
            gap = max(between(plain.gap, tried.gap, count, power) for power in (0.5, 1))
            spread = math.sqrt(between(plain.spread**2, tried.spread**2, count, 1))
            forecasts.append(Forecast(count, tried.price, gap, spread))
        costliest = 2 * self.passes * self.scheme.chunk_paths / _FEWEST_PATHS
        return [each for each in forecasts if each.cost <= costliest] or forecasts[:1]

    def _try(self, stage: int, inner_draws: int, chunks: int) -> Forecast:
        problem, deadline = self.scheme.problem, self.run.deadline(PILOTS_END)
        first = stage * 2**40
        found = self.evaluate(
            self.run, Stream.PILOT, chunks, inner_draws, first=first, deadline=deadline
        )
        policy, dual = found["policy"], found["dual"]
        spread = Z95 * float(np.sqrt(policy.variance[-1]) + np.sqrt(dual.variance[-1]))
        price, bound = float(policy.mean[-1]), float(dual.mean[-1])
        if self.scheme.grid.exercisable[0] and problem.rights == 1 and not problem.for_american:
            today = float(problem.today(self.scheme.dtype)[0][0])
            if (
                problem.walk.prefers(today, bound)
                and abs(today - bound) > DECISIVE * dual.error[-1]
            ):
                return Forecast(inner_draws, abs(today), 0.0, 0.0)  # it is exercised today
        return Forecast(inner_draws, abs(price), abs(bound - price), spread)
