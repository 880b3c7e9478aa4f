"""One figure that shows how a run trained and what it learned."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from deepbsde_tf._backend import Array
from deepbsde_tf.atomic import replacing
from deepbsde_tf.errors import InputError
from deepbsde_tf.methods.record import Record
from deepbsde_tf.options.problem import OptionProblem
from deepbsde_tf.risk.hedging import hedging_errors, sample_paths

_FORMATS = ("png", "svg", "pdf")
_BLUE, _ORANGE, _GREY = "#1f6fb2", "#d9730d", "#999999"


def plot(record: Record, path: Path) -> None:
    """Draw the panels that apply to the solution's method and trade."""
    suffix = path.suffix.lower().lstrip(".")
    if suffix not in _FORMATS:
        raise InputError(f"out: must end in one of {', '.join(_FORMATS)} (got {path.name})")
    panels = _panels(record)
    if not panels:
        raise InputError("this run has no training and no exercise policy to draw")
    columns = min(len(panels), 2 if len(panels) == 4 else 3)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4.8 * columns, 3.7 * rows), layout="constrained")
    for place, draw in enumerate(panels, start=1):
        draw(figure.add_subplot(rows, columns, place))
    figure.suptitle(f"{record.plan.method}: price {np.ravel(record.result.price)[0]:.6g}")
    with replacing(path) as scratch:
        figure.savefig(scratch, format=suffix, dpi=110)


def _panels(record: Record) -> list[Callable[[Axes], None]]:
    problem, panels = record.problem, list[Callable[[Axes], None]]()
    if record.history:
        panels += [partial(_loss, record), partial(_bounds, record)]
    if not isinstance(problem, OptionProblem) or not record.weights:
        return panels
    paths = int(np.clip(2e7 / (len(record.times) * len(problem.x0)), 200, 8000))
    walked = sample_paths(record.scheme, paths)
    x = walked.x.numpy()
    if record.result.exercise_dates is not None and len(record.result.exercise_dates) > 1:
        panels.append(partial(_exercise_probability, record))
        if record.scheme.state_size <= 2 and problem.size == record.scheme.state_size:
            region = _region_over_time if len(problem.x0) == 1 else _region_on_a_date
            panels.append(partial(region, record, x))
    if record.method.has_networks:
        panels.append(
            partial(_hedging, *hedging_errors(record.scheme, record.result.price, walked))
        )
    return panels


def _loss(record: Record, axes: Axes) -> None:
    loss = np.array(record.history["loss"])
    axes.plot(record.history["iteration"], loss, color=_BLUE)
    axes.set(
        title="Training loss", xlabel="iteration", yscale="log" if loss.min() > 0 else "linear"
    )


def _bounds(record: Record, axes: Axes) -> None:
    history = record.history
    for name, colour in {"upper": _ORANGE, "lower": _BLUE, "price": _BLUE}.items():
        if name in history:
            axes.plot(history["iteration"], history[name], color=colour, label=name, linewidth=1)
    axes.axhline(
        np.ravel(record.result.price)[0], color="black", linestyle=":", label="on fresh paths"
    )
    title = "Bounds" if "upper" in history else "Estimate"
    axes.set(title=f"{title} on training batches", xlabel="iteration", xscale="log")
    axes.legend()


def _exercise_probability(record: Record, axes: Axes) -> None:
    dates, probability = (
        np.asarray(record.result.exercise_dates),
        record.result.exercise_probability,
    )
    axes.bar(dates, np.asarray(probability), 0.7 * np.median(np.diff(dates)), color=_BLUE)
    axes.set(title="Probability of exercise", xlabel="date (years)")


def _span(values: Array) -> Array:
    """A fine grid over the states that paths reach."""
    low, high = np.quantile(values, [0.002, 0.998])
    margin = 0.0 if high > low else 0.01 * abs(high) + 1e-9
    return np.linspace(low - margin, high + margin, 150)


def _region_over_time(record: Record, x: Array, axes: Axes) -> None:
    dates = np.asarray(record.result.exercise_dates)
    thickness = float(np.clip(150 / len(dates), 1, 8))
    for date in dates:
        prices = _span(x[record.step_at(date)])
        stops = record.ask("exercise", date, prices)
        for chosen, colour in ((~stops, _GREY), (stops, _ORANGE)):
            line = np.where(chosen, prices, np.nan)
            axes.plot(np.full(len(line), date), line, color=colour, linewidth=thickness)
    axes.set(title="Exercise region (orange)", xlabel="date (years)", ylabel="price")


def _region_on_a_date(record: Record, x: Array, axes: Axes) -> None:
    dates = np.asarray(record.result.exercise_dates)
    date = dates[min(2 * len(dates) // 3, len(dates) - 2)]
    first, second = np.meshgrid(*map(_span, x[record.step_at(date)].T))
    stops = record.ask("exercise", date, np.column_stack([first.ravel(), second.ravel()]))
    axes.contourf(first, second, stops.reshape(first.shape), [-1, 0.5, 2], colors=["#ddd", _ORANGE])
    axes.set(
        title=f"Exercise region (orange) at t = {date:.3g}", xlabel="state 1", ylabel="state 2"
    )


def _hedging(hedged: Array, unhedged: Array, axes: Axes) -> None:
    # The top edge must stay: every unhedged path that expires worthless lies on it.
    edges = _span(np.concatenate([hedged, unhedged]))[1::2].tolist()
    for name, profit, colour in (("unhedged", unhedged, _GREY), ("hedged", hedged, _BLUE)):
        axes.hist(profit, edges, color=colour, alpha=0.7, label=f"{name}, sd {profit.std():.3g}")
    axes.set(title="Seller's discounted profit", ylabel="paths", yscale="log")
    axes.legend()
