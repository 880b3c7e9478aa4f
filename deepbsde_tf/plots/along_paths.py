"""An equation's solution along a few of its paths."""

import dataclasses
from collections.abc import Sequence
from functools import partial

import numpy as np

from deepbsde_tf.core import timeline
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Array, tf
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.equations.features import MEAN_FIELD
from deepbsde_tf.plots.figures import Axes, Panel
from deepbsde_tf.solvers.record import Record
from deepbsde_tf.solvers.true_errors import exact_y_and_z, knows_exact
from deepbsde_tf.training.samples import sample_of

_PATHS = 6


def along_paths(record: Record, problem: ResolvedEquation) -> list[Panel]:
    """Return panels of u and of Z, or of their first components. Any known truth is dashed."""
    times, dtype = record.times, record.plan.settings.dtype
    equation = problem.stepped(record.plan.euler).template(times, times, dtype)
    if record.scheme.gives_samples:
        states = sample_of(record.scheme, _PATHS, 0).x
    else:
        xi = tf.constant(
            np.random.default_rng(0).normal(size=(len(times) - 1, _PATHS, equation.random_dim)),
            dtype,
        )
        clock = {name: like(getattr(equation, name), xi) for name in ("starts", "lengths")}
        states = (
            dataclasses.replace(equation, **clock)
            .simulate(like(problem.x0[None], xi), xi)
            .x.numpy()
        )
    dates, truths = list(zip(times[:-1], states, strict=False)), []
    if knows_exact(problem, dtype, []):
        traced = record.scheme.traced() if MEAN_FIELD in problem.features else equation
        truths = [
            exact_y_and_z(problem.equation, traced, tf.constant(t, dtype), tf.constant(x))
            for t, x in dates
        ]
    panels: list[Panel] = []
    for place, (key, name) in enumerate(
        {"value": "u", "z": "Z" if equation.noise_dim == 1 else "Z_1"}.items()
    ):
        if record.answers(key):
            learned = [record.ask(key, t, x).reshape(_PATHS, -1)[:, 0] for t, x in dates]
            true = [np.reshape(each[place], (_PATHS, -1))[:, 0] for each in truths]
            panels.append(partial(_draw, name, times, learned, true))
    if MEAN_FIELD in problem.features:
        panels.append(partial(_draw_means, times, record.weights["means"]))
    return panels


def sampled(record: Record) -> list[Panel]:
    """The same from `sample`, for a network that reads the whole path, or for a control."""
    sample, names = sample_of(record.scheme, _PATHS, 0)._asdict(), {"y": "Y", "z": "Z_1"}
    t, names = sample["t"], names | ({"x": "X_1", "control": "a_1"} if "control" in sample else {})
    firsts = {k: sample[k].reshape(len(sample[k]), _PATHS, -1)[: len(t) - 1, :, 0] for k in names}
    return [partial(_draw, names[key], t, list(values), []) for key, values in firsts.items()]


def _draw(
    name: str, times: Array, values: Sequence[Array], true: Sequence[Array], axes: Axes
) -> None:
    axes.plot(times[:-1], np.array(values), linewidth=1)
    if len(true):
        axes.plot(times[:-1], np.array(true), "--", color="black", linewidth=0.7)[0].set_label(
            "exact"
        )
        axes.legend()
    axes.set(title=f"{name} along {_PATHS} paths", xlabel="time")


def _draw_means(times: Array, means: Array, axes: Axes) -> None:
    axes.plot(timeline.nodes(times, len(means)), means, linewidth=1)
    axes.set(title="The population's means", xlabel="time")
