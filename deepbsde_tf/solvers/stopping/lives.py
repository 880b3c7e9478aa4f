"""What becomes of a trade on each path: when it is exercised, when it ends, and what it pays.

Exercise statistics and cash flows are both read from here, whichever way the paths are made.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from deepbsde_tf.core.axes import each
from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.problem import Paths
from deepbsde_tf.core.timeline import among
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.stopping.path_sources import StoppingScheme, kernel_for, walked_paths
from deepbsde_tf.solvers.stopping.problem import Policy, StoppingProblem
from deepbsde_tf.training.plan import Plan
from deepbsde_tf.training.streams import Key, Stream, key_numbers
from deepbsde_tf.training.threads import side_by_side

Found = TypeVar("Found")

_DETAIL = ("survival", "lived", "touched", "discount")
_CHUNK_NUMBERS = 2**20  # of the states of one chunk
# Of the statistics: a share of the price's paths, within these bounds and this work.
_SHARE, _PATHS, _WORK, _DECISIONS = 1 / 8, (2**13, 2**17), 5e8, 2**21


class Life(NamedTuple):
    paths: Paths
    used: Array  # [time, path]: 1 where a right is used, before maturity
    called: Array  # [time, path]: likewise, where the issuer of a game has used it
    going: Array  # [time, path]: 1 where the contract goes on after that
    left: Array  # [path]: the rights that are left at maturity; 0 if it has ended


@dataclass(frozen=True, eq=False)
class Lives:
    """Only paths that the kernel cannot make need a `scheme`."""

    problem: StoppingProblem
    times: Array
    plan: Plan
    policy: Policy | None = None
    scheme: StoppingScheme | None = None

    @cached_property
    def _fine(self) -> Array:
        return self.problem.with_substeps(self.times, self.plan.model_steps)

    @property
    def cost(self) -> float:
        """The work of one path, in about nanoseconds."""
        return self.problem.path_cost(len(self._fine) - 1)

    @cached_property
    def _source(self) -> tuple[Callable[[Key, int], Paths], int]:
        """With the paths of one chunk."""
        problem, fine, dtype = self.problem, self._fine, self.plan.settings.dtype
        if not problem.fits_kernel:
            assert self.scheme is not None
            return walked_paths(self.scheme, _DETAIL), self.scheme.chunk_paths
        room = min(_CHUNK_NUMBERS / len(self.times) / len(problem.x0), _PATHS[0])
        return kernel_for(problem).sobol_paths(self.times, fine, dtype, _DETAIL, room)

    def sample(
        self, function: Callable[[Life], Found], stream: Stream, paths: float
    ) -> list[Found]:
        """`function` of each chunk, in a sample of about so many paths."""
        source, count = self._source

        def on_chunk(index: int) -> Found:
            key = key_numbers(self.plan.settings.seed, stream, index)
            return function(self._followed(each(np.asarray, source(key, count))))

        return list(side_by_side(on_chunk, range(max(round(paths / count), 2))))

    def _followed(self, paths: Paths) -> Life:
        survival = paths.detail.survival
        survival = np.ones_like(paths.discounts) if survival is None else survival
        used, called, going = np.zeros((3, *survival.shape), survival.dtype)
        left = np.full_like(survival[0], self.problem.rights)
        stops = self.policy.stops(paths.x[:-1], 0.0) if self.policy else None
        if stops is not None and self.problem.claim.is_game:
            stops, called = stops[..., :1] | stops[..., 1:], stops[..., 1]
        for step, survives in enumerate(survival):
            if self.policy and stops is not None:
                stop = stops[step, np.arange(len(left)), left.astype(int) - 1]
                used[step] = (left > 0) & (stop if step else self.policy.exercises_today)
                left -= used[step]
            going[step] = left > 0
            left *= survives
        return Life(paths, used, used * called, going, left.astype(int))

    def _at_maturity(self, life: Life) -> tuple[Array, Array, Array]:
        """Whether the right is used then, what is paid, and whether a game is called: [path]."""
        problem, x = self.problem, life.paths.x[-1]
        redeemed, exercised = (
            problem.amounts(hook, problem.maturity, x) for hook in ("redemption", "exercise_value")
        )
        called = np.zeros(len(x), bool)
        if problem.claim.is_game and problem.exercisable(self.times[-1:])[0]:
            call = problem.amounts("call_value", problem.maturity, x)
            redeemed, called = np.minimum(redeemed, call), call < redeemed
        uses = problem.walk.prefers(exercised, redeemed) & problem.exercisable(self.times[-1:])
        uses, matures = uses | problem.obliged(self.times[-1:])[0, life.left - 1], life.left > 0
        return (
            matures & uses,
            matures * np.where(uses, exercised, redeemed),
            matures & called & ~uses,
        )

    def statistics(self, life: Life) -> dict[str, Array]:
        """The shares that exercise and that go on by date, that touch, and the mean life."""
        detail, going = life.paths.detail, life.going
        lived = np.diff(self.times)[:, None] if detail.lived is None else detail.lived
        uses, _, called = self._at_maturity(life) if len(self.problem.dates) else np.zeros((3, 1))
        means = {
            "exercised": np.append(
                (life.used - life.called).mean(axis=1, dtype=float), uses.mean()
            ),
            "called": np.append(life.called.mean(axis=1, dtype=float), called.mean()),
            "going": going.mean(axis=1, dtype=float),
            "life": np.sum(going * lived, axis=0).mean(dtype=float),
        }
        if detail.touched is not None:
            means["touched"] = np.max(going * detail.touched, axis=0).mean(dtype=float)
        return means

    def payments(self, life: Life) -> Array:
        """[2, time + 1, path]: each date's payment in today's money, and in its own."""
        problem, paths = self.problem, life.paths
        discounts = paths.discounts if paths.detail.discount is None else paths.detail.discount
        to_today = np.cumprod(np.vstack([np.ones_like(discounts[0]), discounts]), 0, float)
        values = np.zeros_like(to_today)
        if paths.cash is not None:
            values[1:] = to_today[:-1] * life.going * paths.cash
        values[-1] += to_today[-1] * self._at_maturity(life)[1]
        for step in np.flatnonzero(life.used.any(axis=1)).tolist():
            amounts = problem.amounts("exercise_value", self.times[step], paths.x[step])
            if life.called[step].any():
                call = problem.amounts("call_value", self.times[step], paths.x[step])
                amounts = np.where(life.called[step], call, amounts)
            values[step] += to_today[step] * life.used[step] * amounts
        if problem.claim.payment_delays(self.times) is not None:
            for step, time in enumerate(self.times):
                to_today[step] *= problem.amounts("until_paid", time, paths.x[step])
        return np.stack([values, values / np.where(to_today > 0, to_today, 1)])


def add_statistics(result: Result, lives: Lives) -> None:
    """From a sample of its own, which the price's size bounds."""
    decisions = _DECISIONS / len(lives.times) if lives.policy else math.inf
    most = max(min(_PATHS[1], _WORK / lives.cost, decisions), _PATHS[0])
    paths = np.clip(result.paths * (1 if lives.policy else _SHARE), _PATHS[0], most)
    chunks = lives.sample(lives.statistics, Stream.DIAGNOSIS, min(paths, result.paths))
    means = {name: np.mean([chunk[name] for chunk in chunks], axis=0) for name in chunks[0]}
    set_statistics(result, lives.problem, lives.times, means)


def set_statistics(
    result: Result, problem: StoppingProblem, times: Array, means: dict[str, Array]
) -> None:
    """From the means of `Lives.statistics`. Without any, the contract is exercised today."""
    exercised = means.get("exercised", 1.0 * (times == 0))
    ended = -np.diff([1.0, *means.get("going", 0 * times[1:]), 0.0])
    listed = among(times, problem.key_dates) | (ended > 1e-6)
    result.exercise_dates = problem.dates
    result.exercise_probability = exercised[problem.exercisable(times)]
    if problem.claim.is_game:
        called = means.get("called", 0.0 * times)
        result.issuer_exercise_probability = called[problem.exercisable(times)]
    result.end_dates, result.end_probability = times[listed], np.maximum(ended[listed], 0)
    result.expected_life = float(means.get("life", 0.0))
    result.barrier_probability = float(means["touched"]) if "touched" in means else None
