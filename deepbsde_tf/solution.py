"""What a solver returns."""

import dataclasses
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deepbsde_tf._backend import Array, graph, tf
from deepbsde_tf.engine.plan import Plan
from deepbsde_tf.equations.problem import Problem
from deepbsde_tf.errors import InputError
from deepbsde_tf.methods.result import Result

_QUERY_ROWS = 2**14


@dataclass(kw_only=True, repr=False, eq=False)
class Solution(Result):
    """The estimates of a run, and its trained networks to ask about other times and states.

    The query methods take a time on the grid `times` and states [batch, state], or one state.
    """

    seconds: float
    history: dict[str, list[float]]
    times: Array
    _problem: Problem
    _plan: Plan
    _weights: dict[str, Array]

    @property
    def method(self) -> str:
        return self._plan.method

    @property
    def seed(self) -> int:
        return self._plan.settings.seed

    def __repr__(self) -> str:
        ends = ", ".join("None" if end is None else f"{end:.6g}" for end in self.interval)
        price, error = (
            np.array2string(np.asarray(x), precision=6) for x in (self.price, self.std_error)
        )
        return f"Solution({self.method}, price={price}, std_error={error}, interval=({ends}))"

    def to_dict(self) -> dict[str, Any]:
        """The results as plain Python values: what `--json` prints."""
        names = ["method", "seed", "seconds", *(field.name for field in dataclasses.fields(Result))]
        values = {name: getattr(self, name) for name in names}
        return {
            name: np.asarray(value).tolist() if isinstance(value, np.ndarray | tuple) else value
            for name, value in values.items()
        }

    def z(self, time: float, states: ArrayLike) -> Array:
        """Z = sigma^T grad u: [batch, noise], or [batch, value, noise] if Y is a vector."""
        return self._ask("z", time, states)

    def hedge(self, time: float, states: ArrayLike) -> Array:
        """The shares of each asset that replicate the option: [batch, asset]."""
        return self._ask("hedge", time, states)

    def value(self, time: float, states: ArrayLike) -> Array:
        """The network's value of an option not yet exercised, in the money of `time`: [batch]."""
        return self._ask("value", time, states)

    def exercise(self, time: float, states: ArrayLike) -> Array:
        """Whether the policy exercises: [batch] of bool."""
        return self._ask("exercise", time, states)

    def subnetwork(self, step: int) -> Any:
        """A copy of the subnetwork at `times[step]`, as a Keras model."""
        if self.method == "lsm" or not 0 <= step < len(self.times) - 1:
            count = 0 if self.method == "lsm" else len(self.times) - 1
            raise InputError(f"step: this solution has {count} subnetworks (got {step})")
        return self._scheme.subnetwork(step)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Store the run for `load`. Only a saved run is ever replaced, and only if asked."""
        from deepbsde_tf.store.runs import save

        save(self, Path(folder), overwrite)

    def export(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a TensorFlow SavedModel that needs nothing of this package."""
        from deepbsde_tf.outputs.export import export

        export(self, Path(folder), overwrite)

    @cached_property
    def _scheme(self) -> Any:
        if not self._weights:
            raise InputError("maturity: the option expires today, so no network was trained")
        from deepbsde_tf.risk.valuation import rebuild

        return rebuild(self._problem, self._plan, self.times, self._weights)

    @cached_property
    def _query(self) -> Any:
        states = tf.TensorSpec([None, len(self._problem.x0)], self._plan.settings.dtype)
        scheme, inputs = self._scheme, [tf.TensorSpec([], tf.int32), states]
        return graph(lambda step, x: scheme.query(step, x), input_signature=inputs)

    def _step_at(self, time: float) -> int:
        step = int(np.abs(self.times - time).argmin())
        if not abs(self.times[step] - time) <= 1e-6 * self.times[-1]:
            raise InputError(
                f"time: {time:g} is not on the grid; the nearest is {self.times[step]:.9g}"
            )
        return step

    def _ask(self, name: str, time: float, states: ArrayLike) -> Array:
        size, step = len(self._problem.x0), tf.constant(self._step_at(time))
        try:
            x = np.asarray(states, dtype=self._plan.settings.dtype)
        except (TypeError, ValueError):
            raise InputError("states: must be an array of numbers") from None
        single = x.ndim == 0 or (x.ndim == 1 and size > 1)
        x = x.reshape(1, -1) if single else x[:, None] if x.ndim == 1 else x
        if x.ndim != 2 or x.shape[1] != size or not len(x):
            raise InputError(
                f"states: must have shape [batch, {size}], not {list(np.shape(states))}"
            )
        if not np.isfinite(x).all():
            raise InputError("states: must be finite")
        parts = []
        for start in range(0, len(x), _QUERY_ROWS):
            answers = self._query(step, tf.constant(x[start : start + _QUERY_ROWS]))
            if name not in answers:
                raise InputError(
                    f"{name}: this {self.method} solution gives {', '.join(answers)} only"
                )
            parts.append(answers[name].numpy())
        return parts[0][0] if single else np.concatenate(parts)
