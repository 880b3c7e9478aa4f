"""One figure that shows how a run trained and what it learned."""

from functools import partial, singledispatch

import numpy as np

from deepbsde_tf.core.backend import working
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.plots.along_paths import along_paths, sampled
from deepbsde_tf.plots.figures import BLUE, ORANGE, Axes, Figure, Panel, figure_of
from deepbsde_tf.plots.summary import wording_of
from deepbsde_tf.solvers.record import Record


def plot(record: Record) -> Figure:
    """The panels that apply to the run's method and trade."""
    with working():
        panels = _panels(record)
    if not panels:
        raise InputError("this run has no training and no exercise policy to draw")
    name, value = wording_of(record.problem).value, np.ravel(record.result.price)[0]
    return figure_of(panels, f"{record.plan.method}: {name} {value:.6g}")


def _panels(record: Record) -> list[Panel]:
    panels: list[Panel] = []
    if not (record.plan.trains or record.is_settled):
        _ = record.scheme  # This trains, and so makes a history.
    if record.history:
        panels.append(partial(_loss, record))
    if record.history.keys() & {"price", "upper", "lower"}:
        panels.append(partial(_bounds, record))
    if not record.method.has_grid:
        return panels
    if record.weights and record.scheme.reads_history:
        return panels + sampled(record)
    return panels + panels_of(record.problem, record)


@singledispatch
def panels_of(problem: Problem, record: Record) -> list[Panel]:
    """Return the panels that show what was learned. The desk registers a trade's."""
    if isinstance(problem, ResolvedEquation):
        return along_paths(record, problem)
    return sampled(record)


def _loss(record: Record, axes: Axes) -> None:
    loss = np.array(record.history["loss"])
    axes.plot(record.history["iteration"], loss, color=BLUE)
    axes.set(
        title="Training loss", xlabel="iteration", yscale="log" if loss.min() > 0 else "linear"
    )


def _bounds(record: Record, axes: Axes) -> None:
    history = record.history
    for name, colour in {"upper": ORANGE, "lower": BLUE, "price": BLUE}.items():
        if name in history:
            axes.plot(history["iteration"], history[name], color=colour, label=name, linewidth=1)
    axes.axhline(
        np.ravel(record.result.price)[0], color="black", linestyle=":", label="on fresh paths"
    )
    title = "Bounds" if "upper" in history else "Estimate"
    axes.set(title=f"{title} on training batches", xlabel="iteration", xscale="log")
    axes.legend()
