"""Functions of states on a grid's dates, such as the networks' features, run by the kernel."""

import itertools
from collections.abc import Callable, Hashable

import numpy as np

from deepbsde_tf.core.axes import each, leaves, with_leaves
from deepbsde_tf.core.backend import Array, Nest
from deepbsde_tf.core.recorded.values import Value
from deepbsde_tf.desk.kernel.program.executable import Draw, Executable
from deepbsde_tf.desk.kernel.program.stages import Call, Stage, loaded
from deepbsde_tf.solvers.stopping.traced import TracedStopping


class KernelRows:
    """It does the work of `problem.on_rows` on arrays. Each function is recorded once."""

    def __init__(self, problem: TracedStopping, dtype: str) -> None:
        self._problem, self._dtype = problem, dtype
        self._recorded: dict[Hashable, tuple[Executable, Nest]] = {}

    def __call__(self, function: Callable[..., Nest], steps: Array | None, *given: Nest) -> Nest:
        dates, paths = given[0].shape[:2]
        steps = np.arange(dates) if steps is None else steps
        key = function, *steps.tolist(), repr(each(np.ndim, given))
        if key not in self._recorded:
            self._recorded[key] = self._record(function, steps, given)
        program, outputs = self._recorded[key]
        arrays = {f"in {k}": np.atleast_3d(array) for k, array in enumerate(leaves(given))}
        found = {
            f"out {k}": program.empty(f"out {k}", dates, paths)
            for k, _ in enumerate(leaves(outputs))
        }
        program(paths, Draw(), arrays | found)
        pairs = zip(found.values(), leaves(outputs), strict=True)
        return with_leaves(outputs, (x if rank == 2 else x[..., 0] for x, rank in pairs))

    def _record(
        self, function: Callable[..., Nest], steps: Array, given: Nest
    ) -> tuple[Executable, Nest]:
        """Return the program, and the rank of each output in its place."""
        places = itertools.count()

        def load(array: Array) -> Value:
            value = loaded(f"in {next(places)}", np.atleast_3d(array).shape[2])
            return value if array.ndim == 3 else value[:, 0]

        date = {name: terms[steps] for name, terms in self._problem.grid_terms.items()}
        outputs = function(self._problem, date, *each(load, given))
        stage = Stage(stored={f"out {k}": value for k, value in enumerate(leaves(outputs))})
        calls = [Call(stage, row, row) for row in range(len(steps))]
        return Executable(calls, self._dtype), each(lambda value: value.rank, outputs)
