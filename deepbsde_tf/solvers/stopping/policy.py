"""What the bracket and least squares share: continuation values, and the policy they imply.

The axis `right` counts the rights that are left, from one up.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import numpy as np

from deepbsde_tf.core.arithmetic import filled, like
from deepbsde_tf.core.axes import at_steps
from deepbsde_tf.core.backend import Array, Nest, Tensor, graph, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.problem import OnGrid, Paths, Problem
from deepbsde_tf.core.recorded.values import lifted
from deepbsde_tf.core.reuse.pool import Cache
from deepbsde_tf.core.reuse.shapes import Shape
from deepbsde_tf.solvers.method import Method
from deepbsde_tf.solvers.stopping.features import (
    Features,
    Moves,
    Offers,
    features_of,
    features_on,
    linear_moves_on,
)
from deepbsde_tf.solvers.stopping.path_sources import (
    Source,
    StoppingScheme,
    kernel_for,
    kernel_paths,
    walked_paths,
)
from deepbsde_tf.solvers.stopping.problem import Policy, StoppingProblem
from deepbsde_tf.solvers.stopping.reading import Reader, Seen, for_policy, seen
from deepbsde_tf.solvers.stopping.traced import TracedStopping
from deepbsde_tf.solvers.stopping.walk import Start
from deepbsde_tf.training.plan import Architecture, Plan, Route
from deepbsde_tf.training.scheme import Columns, Scheme
from deepbsde_tf.training.settings import Settings

SomeStoppingScheme = TypeVar("SomeStoppingScheme", bound=StoppingScheme)


def one_fewer(values: Tensor) -> Tensor:
    """values [..., right] with one right less; without any, the contract is over."""
    if values.shape[-1] == 1:
        return tf.zeros_like(values)
    return tf.concat([tf.zeros_like(values[..., :1]), values[..., :-1]], axis=-1)


def flows(paths: Paths) -> Tensor:
    """c_i [time, path, 1]."""
    return (tf.zeros_like(paths.discounts) if paths.cash is None else paths.cash)[..., None]


def with_today(stops: Tensor, exercises_today: bool) -> Tensor:
    """stops [time, path, right], with a right used at t_0 too if it `exercises_today`."""
    return stops | (np.arange(stops.shape[0]) == 0)[:, None, None] if exercises_today else stops


def policy_values(
    discounts: Tensor, cash: Tensor, amounts: Tensor, stops: Tensor, final: Tensor
) -> Tensor:
    """What following `stops` is worth, before each date's decision: [time + 1, path, right].

    With H^k_i = c_i + D_i Y^k_{i+1}, Y^k_i is G_i + H^{k-1}_i where a right is used, else H^k_i.
    `discounts` D and `amounts` G are [time, path], and `final` is [path, right or 1].
    """

    def back(later: Tensor, at: tuple[Tensor, ...]) -> Tensor:
        discount, paid, amount, stop = at
        holding = paid + discount * later
        return tf.where(stop, amount + one_fewer(holding), holding)

    final += tf.zeros([stops.shape[2]], final.dtype)
    values = tf.scan(
        back, (discounts[..., None], cash, amounts[..., None], stops), final, reverse=True
    )
    return tf.concat([values, final[None]], axis=0)


class Decisions(NamedTuple):
    """What a policy does."""

    stops: Tensor  # [time, path, right]: whether a right is used, by either side.
    amounts: Tensor  # [time, path]: what that pays.
    calls: Tensor = None  # [time, path, 1]: in a game, whether it is the issuer's.


class PolicyScheme(Scheme[StoppingProblem, TracedStopping]):
    """A right is used if G_i + C^{k-1}_i beats C^k_i. Values are in the money of their date.

    The scheme never exercises today: that choice is made on the price's own means, and passed in.
    """

    def __init__(self, shape: Shape[TracedStopping], architecture: Architecture) -> None:
        super().__init__(shape, architecture)
        self.rights = self.outline.rights
        # Code that other schedules will share is worth compiling for a brief run too.
        self.compiles = not architecture.is_brief or shape.example.claim.shares_code
        self._sources: dict[tuple[tuple[str, ...], Start], Source] = {}
        self._reader: Reader | None = None  # The kernel's, if it makes the paths.
        # A shape that schedules share leaves open which of its dates are those of exercise.
        self._exercise_dates = self.table(np.zeros(self.steps + 1))

    def bind(self, grid: OnGrid[StoppingProblem], plan: Plan) -> None:
        super().bind(grid, plan)
        self._sources = {}
        if self.architecture.uses_kernel_paths:
            self._reader = kernel_for(grid.problem).reader(self.shape.example, self.dtype)
        self._exercise_dates.assign(self.constant(grid.exercisable))

    def weights(self) -> dict[str, Array]:
        return super().weights() | self.problem.feature_choices

    def feature_shapes(self) -> tuple[Features, Moves]:
        """Return the features and the moves of one state, of which only the widths matter."""

        def today(problem: TracedStopping, x: Tensor) -> tuple[Features, Moves]:
            date = {name: terms[:1] for name, terms in problem.grid_terms.items()}
            features = features_on(problem, date, x)
            xi = filled(0.0, features.direction)
            return features, linear_moves_on(problem, date, x, features, xi)

        if self.architecture.uses_kernel_paths:
            return today(self.shape.example, lifted(self.shape.example.x0, 2))
        traced = graph(lambda: today(problem := self.traced(), problem.x0[None]))
        return cast(tuple[Features, Moves], traced.get_concrete_function().structured_outputs)

    def reading(self, function: Callable[..., Nest], *arguments: Nest) -> Nest:
        """Return function(reader, *arguments), by the kernel if it makes the paths."""
        if self._reader is not None:
            return function(self._reader, *arguments)
        in_tensorflow = self.function(
            function.__name__, lambda *given: function(self.traced().on_rows, *given)
        )
        return in_tensorflow(*arguments)

    def narrowed(self, sample: Seen) -> Seen:
        """Return a sample without its states, unless a driver needs them."""
        return sample.narrowed() if self.outline.linear else sample

    def continuation(self, features: Features, steps: Tensor = None) -> Tensor:
        """C^k_i [time, path, right]."""
        raise NotImplementedError

    def allowed(self, amounts: Tensor, steps: Tensor = None) -> Tensor:
        """Where using a right is possible and could be wise, [time, path, 1]; never today."""
        later = (self._exercise_dates > 0) & (np.arange(self.steps + 1) > 0)
        dates = at_steps(later, steps)[: amounts.shape[0], None]
        # The best policy never exercises for nothing, unless going on can cost something.
        pays = amounts > 0 if self.outline.never_negative else tf.ones_like(amounts, bool)
        return (dates & pays)[..., None]

    def decisions(
        self, offers: Offers, continuation: Tensor, steps: Tensor = None, margin: Tensor = 0.0
    ) -> Decisions:
        """In a game the holder has the last word, and so compares G with min(H, C)."""
        amounts, waiting = offers.exercise, continuation + margin
        using, allowed = amounts[..., None] + one_fewer(continuation), self.allowed(amounts, steps)
        if offers.call is None:
            wanted = self.outline.walk.prefers(using, waiting)
            return Decisions(allowed & (wanted | self.obliged(amounts.shape[0], steps)), amounts)
        exercises = using >= tf.minimum(offers.call[..., None], waiting)
        calls = allowed & ~exercises & (offers.call[..., None] < waiting)
        amounts = tf.where(calls[..., 0], offers.call, amounts)
        return Decisions(calls | (allowed & exercises), amounts, calls)

    def obliged(self, dates: int, steps: Tensor = None) -> Tensor:
        """Whether a right must be used: [time, 1, right]."""
        return at_steps(self.outline.obliged, steps)[:dates, None]

    def later_values(self, offers: Offers, waiting: Tensor, final: Tensor) -> Tensor:
        """V_1..V_n [time, path, right] before each decision, from G and C on the dates 1..n - 1."""
        waiting = tf.nn.relu(waiting) if self.outline.never_negative else waiting
        stops, amounts, _ = self.decisions(offers, waiting, np.arange(1, self.steps))
        values = tf.where(stops, amounts[..., None] + one_fewer(waiting), waiting)
        return tf.concat([values, final[None] + tf.zeros([self.rights], final.dtype)], axis=0)

    def stops(self, problem: TracedStopping, paths: Paths, margin: Tensor = 0.0) -> Tensor:
        return self.decided(features_of(problem, paths.x[:-1]), margin).stops

    def decided(self, features: Features, margin: Tensor = 0.0) -> Decisions:
        """Return the `decisions` on all dates before maturity."""
        return self.decisions(features.offers, self.continuation(features), None, margin)

    def _by_side(self, features: Features, margin: Tensor) -> Tensor:
        stops, _, calls = self.decided(features, margin)
        return stops if calls is None else tf.concat([stops & ~calls, calls], axis=2)

    def policy(self, exercises_today: bool = False) -> Policy | None:
        """For code outside TensorFlow; None with no early exercise."""
        if not self.problem.has_choice:
            return None
        ask = self.function("stops", self._by_side)

        def stops(x: Array, margin: float) -> Array:
            size, count = self.chunk_paths, x.shape[1]
            x = np.pad(x, [(0, 0), (0, -count % size), (0, 0)], "edge") if count % size else x
            parts = (self.reading(for_policy, x[:, at : at + size]) for at in range(0, count, size))
            found = [ask(part, np.array(margin, self.dtype)).numpy() for part in parts]
            return np.concatenate(found, axis=1)[:, :count]

        return Policy(self.times, stops, exercises_today)

    def source(self, wanted: tuple[str, ...] = (), start: Start = Start.TODAY) -> Source:
        """Of this scheme's paths, with the `wanted` members of their `Detail`."""
        if not self.architecture.uses_kernel_paths:
            return walked_paths(self, wanted, start)
        sources = self._sources
        if (wanted, start) not in sources:
            sources[wanted, start] = kernel_paths(self, wanted, start)
        return sources[wanted, start]

    def values_of(
        self, problem: TracedStopping, sample: Seen, exercises_today: bool = False
    ) -> Tensor:
        """One estimate of Y_0 from each path, with all rights: [path, 1]."""
        raise NotImplementedError

    def values(
        self, problem: TracedStopping, paths: Paths, exercises_today: bool = False
    ) -> Tensor:
        """The same, on paths that TensorFlow has yet to read."""
        return self.values_of(problem, seen(problem.on_rows, paths), exercises_today)

    def estimates(self, problem: TracedStopping, x0: Tensor, xi: Tensor) -> Tensor:
        return self.values(problem, problem.simulate(x0, xi, detail=True))

    @property
    def state_size(self) -> int:
        return self.outline.state_dim + (self.rights > 1)

    def split_state(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A query's states, and their rights left as a mask [row, right]; none left is all 0."""
        if self.rights == 1:
            return x, tf.ones_like(x[:, :1])
        left = tf.minimum(tf.cast(tf.round(x[:, -1]), tf.int32), self.rights)
        return x[:, :-1], tf.one_hot(left - 1, self.rights, dtype=x.dtype)

    def decide(
        self, problem: TracedStopping, x: Tensor, features: Features, step: Tensor, on_grid: Tensor
    ) -> Columns:
        """`value` and `exercise` [row, right] of states x, with their features [1, row, ...]."""
        waiting = self.continuation(features, tf.minimum(step, self.steps - 1)[None])[0]
        if problem.never_negative:
            waiting = tf.nn.relu(waiting)
        date, over = problem.last_date, step == self.steps
        using = features.exercise_value[0, :, None] + like(~over, waiting) * one_fewer(waiting)
        waiting = tf.where(over, problem.walk.amount("redemption", date, x)[:, None], waiting)
        allowed = (
            (tf.gather(self._exercise_dates, step) > 0) & on_grid & tf.ones_like(x[:, 0], bool)
        )
        if problem.never_negative:
            allowed &= features.exercise_value[0] > 0
        if features.call_value is not None:
            call = features.call_value[0, :, None]
            exercise = allowed[:, None] & (using >= tf.minimum(call, waiting))
            called = allowed[:, None] & ~exercise & (call < waiting)
            value = tf.where(exercise, using, tf.where(called, call, waiting))
            return {"value": value, "exercise": exercise, "issuer_exercise": called}
        obliged = tf.gather(problem.obliged, step)
        exercise = allowed[:, None] & (problem.walk.prefers(using, waiting) | obliged)
        return {"value": tf.where(exercise, using, waiting), "exercise": exercise}


class PolicyMethod(Method[StoppingProblem]):
    """A method that learns when to exercise."""

    def check(self, problem: Problem, settings: Settings) -> None:
        if not problem.linear and not self.scheme.linearises:
            option = isinstance(problem, StoppingProblem)
            subject = "a market with a borrowing_rate" if option else "a general equation"
            raise InputError(
                f"method: {self.name} needs linear pricing; for {subject} use bracket or backward"
            )
        if problem.is_american and settings.tolerance:
            raise InputError(
                "tolerance: an american price is an estimate with no interval to narrow"
            )

    def default_steps(self, problem: StoppingProblem) -> int:
        return problem.default_steps()

    def route(self, problem: StoppingProblem, settings: Settings) -> Route:
        return Route.KERNEL if problem.fits_kernel else Route.WALK

    def rebuild(
        self,
        problem: StoppingProblem,
        times: Array,
        plan: Plan,
        weights: dict[str, Array],
        cache: Cache | None = None,
    ) -> Scheme:
        return super().rebuild(problem.with_feature_choices(weights), times, plan, weights, cache)
