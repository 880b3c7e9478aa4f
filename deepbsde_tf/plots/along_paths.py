"""An equation's solution along a few of its paths."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.axes import each
from deepbsde_tf.core.backend import Array, tf
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.plots.figures import Axes, Panel
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.training.samples import sample_of

_PATHS = 6


def along_paths(record: Record, problem: ResolvedEquation) -> list[Panel]:
    """Panels of u and of Z; of their first components, if they have several."""
    times, dtype = record.times, record.plan.settings.dtype
    equation = problem.stepped(record.plan.euler).template(times, times, dtype)
    random, x = np.random.default_rng(0), tf.constant(np.tile(problem.x0, (_PATHS, 1)), dtype)
    values, zs = [], []
    for t, h in zip(times[:-1], np.diff(times), strict=True):
        z = record.ask("z", t, x).reshape(_PATHS, equation.value_dim, -1)
        y = record.ask("value", t, x).reshape(_PATHS, -1) if record.answers("value") else None
        values.append(None if y is None else y[:, 0])
        zs.append(z[:, 0, 0])
        noise = like(random.normal(size=(_PATHS, equation.noise_dim)), x)
        solution = each(tf.constant, (y, z))
        x = equation.step(like(t, x), like(h, x), x, noise, *solution)
    panels: list[Panel] = [partial(_draw, "Z" if equation.noise_dim == 1 else "Z_1", times, zs)]
    return [partial(_draw, "u", times, values), *panels] if record.answers("value") else panels


def sampled(record: Record) -> list[Panel]:
    """The same from `sample`, for a network that reads the whole path, or for a control."""
    sample, names = sample_of(record.scheme, _PATHS, 0)._asdict(), {"y": "Y", "z": "Z_1"}
    t, names = sample["t"], names | ({"x": "X_1", "control": "a_1"} if "control" in sample else {})
    firsts = {k: sample[k].reshape(len(sample[k]), _PATHS, -1)[: len(t) - 1, :, 0] for k in names}
    return [partial(_draw, names[key], t, list(values)) for key, values in firsts.items()]


def _draw(name: str, times: Array, values: Sequence[Array | None], axes: Axes) -> None:
    axes.plot(times[:-1], np.array(values), linewidth=1)
    axes.set(title=f"{name} along {_PATHS} paths", xlabel="time")
