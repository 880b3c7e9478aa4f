"""The errors of Y and Z against an equation's `exact` solution, as the paper's first theorem has
them.

    y_error = sup over t of E|Y_t - Y^pi_t|^2,    z_error = integral of E|Z_t - Z^pi_t|^2 dt

The scheme's Y^pi and Z^pi are constant over each period. The true ones are read at its start and in
its middle, on fresh paths.
"""

from typing import Any, cast

import numpy as np

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.axes import finite, on_each_date
from deepbsde_tf.core.backend import Array, Tensor, graph, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.equations.coefficients import check_shape, naming
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.equations.domain import ResolvedSde
from deepbsde_tf.equations.features import RANDOM_START, has_exact
from deepbsde_tf.equations.traced import TracedEquation
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.small_steps import one_or_many
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.scheme import FEW_PATHS, Scheme
from deepbsde_tf.training.streams import Stream

_NUMBERS, _CHUNKS = 2**22, (2, 16)  # The sample has about so many states' numbers, in such chunks.


def exact_y_and_z(
    equation: Any, problem: TracedEquation, t: Tensor, x: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the true Y [path, value] and Z [path, value, noise]."""
    with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
        tape.watch(x)
        y = like(equation.exact(t, x), x)
        y = y[:, None] if y.shape.rank == 1 else y
        check_shape("exact", y, [x.shape[0], problem.value_dim])
        y += tf.zeros([x.shape[0], problem.value_dim], x.dtype)
        components = tf.unstack(y, axis=1)
    gradients = [tape.gradient(each, x, unconnected_gradients="zero") for each in components]
    return y, problem.z_of(t, x, finite(tf.stack(gradients, axis=1)), y)


def knows_exact(problem: ResolvedEquation, dtype: str, notes: list[str]) -> bool:
    """Tell whether the equation states a solution that can be traced, and else note why not."""
    if not has_exact(problem.equation):
        return False
    equation: Any = problem.equation
    t, x = tf.TensorSpec([], dtype), tf.TensorSpec([3, len(problem.x0)], dtype)
    try:
        with naming("exact"):
            if graph(equation.exact).get_concrete_function(t, x).structured_outputs is None:
                return False
            stated = problem.template(problem.grid(1), problem.grid(1), dtype)
            graph(lambda t, x: exact_y_and_z(equation, stated, t, x)).get_concrete_function(t, x)
    except InputError as error:
        notes.append(f"The errors of Y and Z were not measured. {error}.")
        return False
    return True


def true_y0(problem: ResolvedSde, dtype: str, notes: list[str]) -> Array | None:
    """Return the exact Y_0 [value], if an equation with one start states its solution."""
    if not isinstance(problem, ResolvedEquation) or RANDOM_START in problem.features:
        return None
    if not knows_exact(problem, dtype, notes):
        return None
    x0, equation = tf.constant(problem.x0[None], dtype), cast(Any, problem.equation)
    found = np.asarray(equation.exact(like(0.0, x0), x0), float).ravel()
    return found + np.zeros(problem.coefficients(dtype).value_dim)


def add_true_errors(problem: ResolvedEquation, scheme: Scheme, run: Run, result: Result) -> None:
    """Set the result's `y0_error`, and its `y_error` and `z_error` if the method has Y and Z."""
    dtype = run.plan.settings.dtype
    if not knows_exact(problem, dtype, result.warnings):
        return
    stated = problem.template(scheme.times, scheme.times, dtype)
    traced = scheme.traced() if isinstance(scheme.outline, TracedEquation) else stated
    if (truth := true_y0(problem, dtype, [])) is not None:
        result.y0_error = one_or_many(np.abs(np.atleast_1d(result.y0) - truth))
    if not scheme.gives_samples:
        return
    starts, lengths = (tf.constant(each, dtype) for each in (stated.starts, stated.lengths))

    def on_one_date(t: Tensor, h: Tensor, x: Tensor, y: Tensor, z: Tensor, xi: Tensor) -> Tensor:
        true_y, true_z = exact_y_and_z(problem.equation, traced, t, x)
        middle = traced.step(t, h / 2, x, xi, true_y, true_z)
        later_y, later_z = exact_y_and_z(problem.equation, traced, t + h / 2, middle)
        misses = tf.square(true_y - y), tf.square(later_y - y), h * tf.square(later_z - z)
        return tf.stack([*misses[:2], tf.reduce_sum(misses[2], axis=2)])

    along = scheme.program("along paths", lambda: graph(scheme.along_paths))
    on_dates = graph(lambda *given: on_each_date(on_one_date, starts, lengths, *given))
    chunks, found = np.clip(_NUMBERS // (FEW_PATHS * scheme.steps * len(problem.x0)), *_CHUNKS), []
    for chunk in range(chunks):
        xi, spare = (scheme.noise(run.key(Stream.SAMPLE, 2 * chunk + k), FEW_PATHS) for k in (1, 2))
        x, shocks, y, z = along(xi)
        # The middle of a period lies on a Brownian bridge between its ends.
        half = (shocks + spare[: len(shocks), :, : shocks.shape[2]]) * 0.5**0.5
        squares = on_dates(x[:-1], y[:-1], z, half).numpy()
        is_moving = np.any(x[1:] != x[:-1], axis=2) | (not traced.has_boundary)
        found.append(np.mean(squares * is_moving[:, None, :, None], axis=2))
    means = np.mean(found, axis=0, dtype=float)
    result.y_error = one_or_many(means[:, :2].max(axis=(0, 1)))
    result.z_error = one_or_many(means[:, 2].sum(axis=0))
