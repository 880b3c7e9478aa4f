"""How long the bracket trains and how much it samples, and the interval that results."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from deepbsde_tf._backend import Tensor, compiled, tf
from deepbsde_tf.engine.evaluation import Z95, Evaluator
from deepbsde_tf.engine.run import Run, Stream, substream
from deepbsde_tf.engine.scheme import Columns
from deepbsde_tf.engine.training import Trainer
from deepbsde_tf.limits import MAX_PATHS
from deepbsde_tf.methods.bracket.scheme import BracketScheme
from deepbsde_tf.methods.policy_pricing import policy_result
from deepbsde_tf.methods.result import Result
from deepbsde_tf.options.problem import OptionProblem
from deepbsde_tf.risk.greeks import Pathwise

_BRANCH_CHOICES = (0, 7, 31)
_PASSES = 1200  # chunks, branches included, in a default evaluation
_FEWEST_PATHS = 4096  # for the normal approximation behind the interval
_FINEST = 3e-5  # a relative standard error beyond which a default run stops sampling
_MARGIN = 0.8  # of the tolerance: what a pilot must foresee, as the final sample will differ
_TRAINING_SHARE = 0.6  # of a time limit


@dataclass(frozen=True)
class Forecast:
    """What a pilot sample foresees for one number of branches."""

    branches: int
    price: float
    gap: float
    spread: float  # width of the interval beyond the gap, times the root of the path count

    def width(self, paths: float) -> float:
        return self.gap + self.spread / math.sqrt(paths)

    def paths_for(self, width: float) -> float:
        if width <= self.gap:
            return math.inf if self.spread else _FEWEST_PATHS
        return max((self.spread / (width - self.gap)) ** 2, _FEWEST_PATHS)


class Bracket:
    """A scheme with its compiled loops, which the next trade of the same shape can use again."""

    def __init__(self, problem: OptionProblem, run: Run) -> None:
        with run.cluster.scope():
            self.scheme = BracketScheme(problem, problem.grid(run.plan.steps), run.plan)
        self.trainer = Trainer(self.scheme, run.cluster, run.plan.batch_size)
        self.pathwise = Pathwise(self.scheme, self.scheme.stops, run)
        self.evaluate = Evaluator(self._sample, run.cluster)
        self._paths = compiled(lambda xi: self.scheme.paths(self.scheme.x0, xi))
        self._branch = compiled(self.scheme.branch_residuals)
        self._bounds = compiled(self.scheme.bounds)
        self.early = bool(self.scheme.exercisable[1:-1].any())
        self.width_to_match: float | None = None  # relative, of the last trade trained in full

    def _sample(self, key: Tensor, branches: Tensor) -> Columns:
        def noise(branch: Tensor) -> Tensor:
            return self.scheme.noise(substream(key, branch), self.scheme.chunk_paths)

        paths = self._paths(noise(0))
        total = tf.zeros_like(paths.increments)
        if self.early:
            _, total = tf.while_loop(
                lambda done, _: done < branches,
                lambda done, total: (done + 1, total + self._branch(paths, noise(done + 1))),
                (0, total),
                parallel_iterations=1,
            )
        return self._bounds(paths, total, branches)

    def solve(self, problem: OptionProblem, run: Run) -> Result:
        self.scheme.retarget(problem)
        self.scheme.calibrate()
        branches, paths = self._train(run)
        chunks = math.ceil((run.plan.settings.paths or paths) / self.scheme.chunk_paths)
        estimates = self.evaluate(run, Stream.PRICE, chunks, branches, deadline=run.deadline(0.85))
        result = policy_result(self.scheme, self.pathwise, run, estimates)
        _judge(result, run)
        return result

    def _rounds(self, run: Run) -> Iterator[int]:
        """The iterations of each round of training; a round is run only if the last fell short."""
        full, settings = run.plan.iterations, run.plan.settings
        warm = self.width_to_match is not None
        if settings.iterations is None and (warm or settings.tolerance):
            yield full // (8 if warm else 4)
        yield full
        if settings.tolerance:
            yield from (max(full, 100) * 2**doubling for doubling in itertools.count(1))

    def _train(self, run: Run) -> tuple[int, float]:
        """Train until the goal is in sight; return the branches and the paths to price with."""
        tolerance, warm = run.plan.settings.tolerance, self.width_to_match
        goal, deadline = _MARGIN * tolerance if tolerance else warm, run.deadline(_TRAINING_SHARE)
        rounds = itertools.islice(enumerate(self._rounds(run)), run.checkpoint.stage, None)
        for stage, iterations in rounds:
            damping = 1.0 if stage == 0 and warm is None else 0.5
            self.trainer.fit(run, stage, iterations, deadline, damping)
            passes = _PASSES * (max(iterations / 1500, 0.5) if tolerance else 1)
            forecasts = self._pilot(run, stage, passes)
            if goal:
                # A price near zero has no relative accuracy to reach.
                width = goal * max(forecasts[-1].price, 1e-4 * float(self.scheme.scales[0, 4]))
                best = min(forecasts, key=lambda f: (f.branches + 1) * f.paths_for(width))
                if best.paths_for(width) <= max(self._affordable(best, passes), _FEWEST_PATHS):
                    self.width_to_match = warm or goal
                    return best.branches, best.paths_for(width)
            run.hurried |= run.elapsed() > deadline
            if run.hurried:
                break
        best = min(forecasts, key=lambda f: f.width(self._affordable(f, passes)))
        enough = best.paths_for(best.gap + max(2 * Z95 * _FINEST * best.price, 0.1 * best.gap))
        paths = max(min(self._affordable(best, passes), enough), _FEWEST_PATHS)
        self.width_to_match = best.width(paths) / best.price if best.price > 0 else None
        # Short of a tolerance, sampling goes on until the time limit ends it.
        return best.branches, min(enough, MAX_PATHS) if tolerance else paths

    def _affordable(self, forecast: Forecast, passes: float) -> float:
        return passes * self.scheme.chunk_paths / (forecast.branches + 1)

    def _pilot(self, run: Run, stage: int, passes: float) -> list[Forecast]:
        """Try each number of branches on paths that the final sample will not contain."""
        problem, forecasts = self.scheme.problem, []
        today = problem.today()[0] if self.scheme.exercisable[0] else 0.0
        stated = (run.plan.settings.paths or math.inf) / self.scheme.chunk_paths
        for branches in _BRANCH_CHOICES if self.early else (0,):
            if branches and passes * self.scheme.chunk_paths < (branches + 1) * _FEWEST_PATHS:
                break
            chunks = math.ceil(min(0.02 * passes / math.sqrt(branches + 1), stated / 8))
            first, deadline = stage * 2**40, run.deadline(0.7)
            found = self.evaluate(
                run, Stream.PILOT, chunks, branches, first=first, deadline=deadline
            )
            lower, upper = found["lower"], found["upper"]
            spread = Z95 * float(np.sqrt(lower.variance) + np.sqrt(upper.variance))
            price = max(float(lower.mean), today)
            gap = max(float(upper.mean) - price, 0.0)
            decided = today > upper.mean + 4 * upper.error
            forecasts.append(Forecast(branches, price, gap, 0.0 if decided else spread))
            if run.elapsed() > deadline:
                break
        return forecasts


def _judge(result: Result, run: Run) -> None:
    """Say whether the interval is as narrow as was asked, or as a user would expect."""
    (low, high), tolerance = result.interval, run.plan.settings.tolerance
    assert low is not None
    assert high is not None
    width = (
        f"{(high - low) / result.price:.3%} of the price" if result.price else f"{high - low:.2g}"
    )
    if tolerance:
        result.tolerance_reached = high - low <= tolerance * result.price
        if not result.tolerance_reached:
            cause = f" within the time limit of {run.plan.time_limit:g} s" if run.hurried else ""
            result.warnings.append(
                f"The tolerance {tolerance:g} was not reached{cause}: the width is {width}."
            )
    elif high - low > 0.02 * result.price:
        result.warnings.append(
            f"The interval is wide ({width}). It still holds; to narrow it, set a tolerance or "
            "raise iterations and paths."
        )
