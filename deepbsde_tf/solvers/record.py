"""A finished run: its result, and what is needed to ask its networks about other states."""

import dataclasses
import reprlib
import threading
from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from deepbsde_tf.core.backend import Array, Tensor, graph, tf, working
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.core.terminal import no_progress
from deepbsde_tf.solvers.method import Method
from deepbsde_tf.solvers.registry import METHODS
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.training.checkpoint import Checkpoint
from deepbsde_tf.training.cluster import Cluster
from deepbsde_tf.training.plan import Plan, Route
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.scheme import Columns, Scheme

_QUERY_ROWS = 2**14
_building = threading.RLock()


@dataclass(kw_only=True, repr=False, eq=False)
class Record:
    result: Result
    problem: Problem  # as the user stated it
    plan: Plan
    times: Array
    weights: dict[str, Array]
    history: dict[str, list[float]]
    seconds: float

    trained: Scheme | None = None  # if it holds a user's models, which are then not built anew

    def __getstate__(self) -> Plain:
        """Leave out the callbacks and what was built from the weights, which do not pickle."""
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        settings = self.plan.settings.model_copy(update={"callbacks": ()})
        return state | {"trained": None, "plan": dataclasses.replace(self.plan, settings=settings)}

    @property
    def method(self) -> Method:
        return METHODS[self.plan.method]

    def to_dict(self) -> Plain:
        how = {"method": self.plan.method, "seed": self.plan.settings.seed, "seconds": self.seconds}
        return how | self.result.plain(getattr(self.problem, "asset_labels", ()))

    @property
    def scheme(self) -> Scheme:
        """The trained scheme, built, and if need be trained, when it is first needed."""
        with _building:
            if not self.is_built:
                self._build()
        return self._scheme

    @property
    def is_built(self) -> bool:
        """Whether `ask` has been traced, after which it runs no code of the user's."""
        return "_scheme" in vars(self)

    @property
    def is_settled(self) -> bool:
        """Whether the contract ended on the run's day, which leaves nothing to learn."""
        return len(self.times) == 1

    @property
    def solved(self) -> Problem:
        """The problem in the form that the method solved."""
        problem = self.method.restated(self.problem, self.plan.settings.dtype)
        if problem.is_american:
            problem = problem.on_dates(np.asarray(self.result.exercise_dates))
        return problem.stepped(self.plan.euler)

    def _train(self) -> None:
        """What the price did without. The result stays as it is."""
        plan = dataclasses.replace(self.plan, time_limit=np.inf)
        run = Run(plan, Cluster(), Checkpoint(None), no_progress)
        with working():
            self.weights = self.method.train(self.solved, run).weights()
        self.history.update(run.history)
        run.cache.give_back()

    def _build(self) -> None:
        if self.is_settled:
            raise InputError("maturity: the contract ends today, so no network was trained")
        if not self.weights:
            self._train()
        # With its own steps, as an export or an exposure needs them.
        plan, problem = dataclasses.replace(self.plan, route=Route.WALK), self.solved
        with working():
            scheme = self.trained or self.method.rebuild(problem, self.times, plan, self.weights)
            states = tf.TensorSpec([None, scheme.state_size], plan.settings.dtype)
            self.query = self._anchored(scheme) if plan.values_from_price else scheme.query
            query = graph(lambda step, x: self.query(step, x))
            self._query = query.get_concrete_function(tf.TensorSpec([], tf.int32), states)
        self._scheme: Scheme = scheme

    def _anchored(self, scheme: Scheme) -> Callable[..., Columns]:
        """Return the scheme's `query`, with today's values shifted so that x0's is the price.

        The price comes from a large sample, and is far more exact than the network's value.
        """
        x0 = scheme.constant(self.problem.x0)[None]
        learned = graph(lambda: scheme.query(tf.constant(0), x0))().get("value")
        if learned is None:
            return scheme.query
        shift = np.asarray(self.result.price - learned.numpy()[0], scheme.dtype)

        def query(step: Tensor, x: Tensor, on_grid: Tensor = True) -> Columns:
            found = scheme.query(step, x, on_grid)
            ends = tf.logical_or(found.get("exercise", False), found.get("issuer_exercise", False))
            waits = tf.equal(step, 0) & ~ends
            return found | {"value": found["value"] + tf.cast(waits, x.dtype) * shift}

        return query

    def as_tensor(self, name: str, time: Tensor, x: Tensor) -> Tensor:
        """Return an answer inside TensorFlow code, at any time and for states x [batch, state].

        Between two dates, the value is interpolated, and the rest is that of the earlier date.
        """
        with tf.init_scope():  # The networks' variables cannot be made inside a trace.
            scheme = self.scheme
            if not self.answers(name) or scheme.knows_today_alone or scheme.reads_history:
                raise InputError(f"{name}: this {self.plan.method} solution has none for any state")
        if x.shape.rank != 2 or x.shape[1] != scheme.state_size:
            raise InputError(f"states: must have shape [batch, {scheme.state_size}], not {x.shape}")
        t, states = tf.cast(tf.reshape(time, []), scheme.dtype), tf.cast(x, scheme.dtype)
        times = tf.constant(self.times, scheme.dtype)
        step = tf.reduce_sum(tf.cast(times[1:-1] <= t + 1e-6 * times[-1], tf.int32))
        answer = self.query(step, states)[name]
        if name == "value":
            share = tf.clip_by_value((t - times[step]) / (times[step + 1] - times[step]), 0.0, 1.0)
            answer += share * (self.query(step + 1, states)[name] - answer)
        return answer if answer.dtype == tf.bool else tf.cast(answer, x.dtype)

    def step_at(self, time: float) -> int:
        if np.size(time) != 1 or not np.issubdtype(np.asarray(time).dtype, np.number):
            raise InputError(
                f"time: must be one number of years, for all the states (got {reprlib.repr(time)})"
                "; ask once for each time"
            )
        time = float(np.ravel(time)[0])
        step = int(np.abs(self.times - time).argmin())
        if not abs(self.times[step] - time) <= 1e-6 * self.times[-1]:
            raise InputError(
                f"time: {time:g} is not on the grid; the nearest is {self.times[step]:.9g}"
            )
        return step

    def answers(self, name: str) -> bool:
        """Whether `ask` knows this name."""
        _ = self.scheme
        return name in self._query.structured_outputs

    def ask(self, name: str, time: float, states: ArrayLike) -> Array:
        """One answer of the scheme's `query`, for states [batch, state] or for one state."""
        step, size = self.step_at(time), self.scheme.state_size
        try:
            x = np.asarray(states, dtype=self.plan.settings.dtype)
        except (TypeError, ValueError):
            raise InputError("states: must be an array of numbers") from None
        single = x.ndim == 0 or (x.ndim == 1 and size > 1)
        if x.ndim < 2:
            x = x.reshape(1, -1) if single else x[:, None]
        if x.ndim != 2 or x.shape[1] != size or not len(x):
            raise InputError(
                f"states: must have shape [batch, {size}], not {list(np.shape(states))}"
            )
        if not np.isfinite(x).all():
            raise InputError("states: must be finite")
        if self.scheme.reads_history and step and name in ("z", "hedge"):
            raise InputError(
                f"{name}: a recurrent network reads the whole path so far; use sample(), or ask "
                "at time 0"
            )
        if self.scheme.knows_today_alone and (step or not np.allclose(x, self.problem.x0)):
            raise InputError(f"{name}: {self.plan.method} gives Y_0 and Z_0 alone; ask at 0 and x0")
        known = self._query.structured_outputs
        if name not in known:
            raise InputError(
                f"{name}: this {self.plan.method} solution gives {', '.join(known)} only"
            )
        with working():
            blocks = (x[start : start + _QUERY_ROWS] for start in range(0, len(x), _QUERY_ROWS))
            parts = [self._query(tf.constant(step), tf.constant(b))[name].numpy() for b in blocks]
        return parts[0][0] if single else np.concatenate(parts)
