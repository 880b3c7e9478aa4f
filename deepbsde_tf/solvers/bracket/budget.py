"""How long the bracket trains, and how much it samples."""

import itertools
import math
from collections.abc import Iterator
from typing import cast

import numpy as np

from deepbsde_tf.core.limits import MAX_PATHS
from deepbsde_tf.solvers.bracket.bracket_scheme import BracketScheme
from deepbsde_tf.solvers.bracket.forecast import FEWEST_PATHS, Forecast, extrapolated
from deepbsde_tf.solvers.bracket.scales import Scales
from deepbsde_tf.solvers.method import USUAL_CHUNKS, Start
from deepbsde_tf.solvers.stopping.discretisation import (
    TOLERANCE_SHARE,
    StepBias,
    allowed_by,
    is_covered,
)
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

_PILOT_INNER = 7
_PILOT_CHUNKS = 8  # without inner draws; a quarter of that with them
_MARGIN = 0.85  # of the tolerance: what a pilot must foresee, as the final sample will differ
_NEARLY = 1.5  # how much wider than its run a revaluation may be
_SCENARIO_WIDTH = 1e-3  # Of the price. No scenario needs a narrower interval.
_FIRST_ROUND = 160  # iterations, where a tolerance may be met sooner than by default
_SECOND_EFFORT = 2.0  # times the default sample
_ROUGH_WIDTH = 3e-3  # of the price: sampling error that a rough g may leave after that
_JUMPING_WIDTH = 1.2e-3  # of the price: no training hedges a market's jumps, so sampling aims at it
_MOST_FOR_JUMPS = 10.0  # times the sample, for that
_CHEAP_PATHS = 2.0  # a `substep_factor` up to which a second effort includes more training
_MOST_BESIDE_BIAS = 64.0  # times the default sample
_BRIEFLY = 6  # a revaluation trains for the default iterations over this
_LATER_ROUNDS = 0.5  # of the learning rate


class Budget:
    """Trains in rounds until a pilot foresees the goal, or until the default work is done."""

    def __init__(self, scheme: BracketScheme, evaluate: Evaluator, run: Run, start: Start | None):
        self.scheme, self.evaluate, self.run, self.start = scheme, evaluate, run, start
        self.passes = scheme.affordable_chunks(USUAL_CHUNKS)  # inner draws included
        tolerance = run.plan.settings.tolerance
        self.tolerance = tolerance if reachable(tolerance, scheme.dtype) else None
        self._forecasts: list[Forecast] = []  # Those of the latest pilot.

    def train(self) -> tuple[Forecast, float]:
        """Return the forecast with whose inner draws to price, and the paths."""
        run, deadline = self.run, self.run.deadline(TRAINING_ENDS)
        trainer = Trainer.of(self.scheme, run, run.plan.batch_size)
        if self.start is not None and self.start.width == math.inf:  # a pilot would cost more
            trainer.trace(run)
            trainer.fit(run, 0, run.plan.iterations // _BRIEFLY, deadline, _LATER_ROUNDS)
            return Forecast(0, self.start.price, 0.0, 0.0), FEWEST_PATHS
        rounds = itertools.islice(enumerate(self._rounds()), run.checkpoint.stage, None)
        for stage, (iterations, effort) in rounds:
            fresh = stage == 0 and self.start is None
            if iterations:
                trainer.trace(run)
            trainer.fit(run, stage, iterations, deadline, 1.0 if fresh else _LATER_ROUNDS)
            if iterations or not self._forecasts:  # the same weights have the same pilot
                self._forecasts = self._pilot(stage if iterations else 0)
            passes, width = effort * self.passes, self._goal()
            if width is not None and (chosen := self._cheapest(width, passes, self._likely_bias())):
                return chosen
            run.cut_short |= run.elapsed() > deadline
            best = self._narrowest(passes)
            usual = best.width(self._affordable(best, passes)) <= USUAL_WIDTH * best.price
            if run.cut_short or (usual and width is None):
                break
        return self._default_sample(passes)

    def beside(self, bias: StepBias) -> tuple[Forecast, float] | None:
        """Return the cheapest sample that meets the tolerance, once the steps' bias is known."""
        if not (self.tolerance and self._forecasts):
            return None
        return self._cheapest(cast(float, self._goal()), _MOST_BESIDE_BIAS * self.passes, bias)

    def _default_sample(self, passes: float) -> tuple[Forecast, float]:
        """Return the sample for a run that has no goal, or has not foreseen it."""
        best, problem = self._narrowest(passes), self.scheme.problem
        if self.run.plan.settings.iterations is None:
            width = best.width(self._affordable(best, passes))
            if width - best.gap > _ROUGH_WIDTH * best.price and not problem.linear:
                passes *= _SECOND_EFFORT**2
            if self.scheme.outline.extra_noise and width > (aim := _JUMPING_WIDTH * best.price):
                passes *= _MOST_FOR_JUMPS
                share = 1 - TOLERANCE_SHARE if is_covered(problem, self.run) else 1
                if chosen := self._cheapest(share * aim, passes):
                    return chosen
                best = self._narrowest(passes)
        enough = best.paths_for(best.gap + max(FINE_WIDTH * best.price, 0.1 * best.gap))
        # Short of a tolerance, sampling goes on until the time limit ends it.
        most = MAX_PATHS if self.tolerance else self._affordable(best, passes)
        return best, min(enough, most)

    def _rounds(self) -> Iterator[tuple[int, float]]:
        """The iterations of each round, and the sampling that is then worth more than another."""
        full, stated = self.run.plan.iterations, self.run.plan.settings.iterations is not None
        is_cheap = self.scheme.substep_factor <= _CHEAP_PATHS
        if self.start is not None:
            yield from [(0, 1.0), (full // _BRIEFLY, 1.0)]
        if self.tolerance:
            first = full if stated else min(full, _FIRST_ROUND)
            # Across substeps the gap yields to inner draws, and hardly to more training.
            effort = 1.0 if stated else 0.6 if is_cheap else 2.0
            yield first, effort
            yield from ((max(first, 100) * 2**k, effort * 2**k) for k in itertools.count(1))
        yield full, 1.0
        if not stated:
            yield full if is_cheap else 0, _SECOND_EFFORT

    def _goal(self) -> float | None:
        """The width to foresee, less what rounding will add."""
        price = self._forecasts[-1].price
        if self.tolerance:
            # A price near zero has no relative accuracy to reach.
            size = max(price, 1e-4 * float(Scales(*self.scheme.scales.numpy()[0]).doubling))
            return _MARGIN * (self.tolerance - 2 * rounding(self.scheme.dtype)) * size
        if self.start is not None:
            # A price that has fallen keeps the run's width, and one that has risen its share.
            width = _NEARLY * self.start.width * max(price / max(self.start.price, 1e-30), 1)
            width = max(width, _SCENARIO_WIDTH * price if self.start.is_scenario else 0)
            return width - 2 * rounding(self.scheme.dtype) * price
        return None

    def _likely_bias(self) -> StepBias | None:
        """Return what the steps will add under a tolerance, before that is measured."""
        if not (self.tolerance and is_covered(self.scheme.problem, self.run)):
            return None
        allowed, error = allowed_by(self.tolerance, self._forecasts[-1].price)
        return StepBias(0.5 * allowed, error)

    def _cheapest(
        self, width: float, passes: float, bias: StepBias | None = None
    ) -> tuple[Forecast, float] | None:
        """That reaches `width` with the paths that are stated, or else with affordable ones."""
        stated = self.run.plan.settings.paths
        needs = ((each, each.paths_for(width, bias)) for each in self._forecasts)
        enough = [
            (f, paths) for f, paths in needs if paths <= (stated or self._affordable(f, passes))
        ]
        return min(enough, key=lambda pair: pair[0].cost * (stated or pair[1]), default=None)

    def _narrowest(self, passes: float) -> Forecast:
        return min(self._forecasts, key=lambda each: each.width(self._affordable(each, passes)))

    def _affordable(self, forecast: Forecast, passes: float) -> float:
        return max(passes * self.scheme.chunk_paths / forecast.cost, FEWEST_PATHS)

    def _pilot(self, stage: int) -> list[Forecast]:
        """Try two numbers of inner draws on paths that the final sample will not contain."""
        chunks = max(_PILOT_CHUNKS, FEWEST_PATHS // self.scheme.chunk_paths)
        stated = (self.run.plan.settings.paths or math.inf) / self.scheme.chunk_paths
        chunks = math.ceil(min(chunks, stated / 4))
        plain = self._try(stage, 0, chunks)
        if self.run.elapsed() > self.run.deadline(PILOTS_END):
            return [plain]
        tried = self._try(stage, _PILOT_INNER, math.ceil(chunks / 4))
        forecasts = extrapolated(plain, tried)
        costliest = 2 * self.passes * self.scheme.chunk_paths / FEWEST_PATHS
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
