"""A study's figure: errors against the step and against time, and the loss."""

from collections.abc import Callable
from functools import partial

import numpy as np

from deepbsde_tf.bench.convergence import Convergence
from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.plots.figures import GREY, Axes, Figure, Panel, as_label, figure_of
from deepbsde_tf.solution import Solution

_MARKERS = "osD^v<>PX*"
_TITLES = {
    "y0_error": "Error of $Y_0$",
    "y_error": r"$\sup_t\ E|Y - Y^\pi|^2$",
    "z_error": r"$\int E|Z - Z^\pi|^2 dt$",
}
Rows = dict[str, list[Plain]]  # Those of each method.
Runs = dict[str, list[Solution]]  # Each method's that did not fail, by grid and then by seed.


def figure(rows: Rows, runs: Runs, reference: Array | None, compares: bool) -> Figure:
    """Draw every panel for which there are numbers. One method alone gets those of its price."""
    panels: list[Panel] = [partial(_values, runs, reference, compares)]
    known = [k for k in _TITLES if any(r.get(k) for each in rows.values() for r in each)]
    has_order = any(Convergence.of(each).order is not None for each in rows.values())
    if has_order and (reference is None or not compares):
        panels.append(partial(_convergence, rows, reference is not None))
    if compares:
        panels += [partial(_against, rows, "h", name) for name in known]
        panels += [partial(_against, rows, "seconds", name) for name in known[:1]]
        if any(run.history for each in runs.values() for run in each):
            panels.append(partial(_losses, runs))
    drawn = figure_of(panels, "" if compares else "Convergence")
    if compares:
        handles = [drawn.axes[0].plot([], [], **_style(k))[0] for k in range(len(rows))]
        names = [as_label(name) + ("" if runs[name] else " (failed)") for name in rows]
        drawn.legend(handles, names, loc="outside lower center", ncols=min(len(rows), 4))
    return drawn


def _style(place: int) -> Plain:
    return {"color": f"C{place % 10}", "marker": _MARKERS[(place + place // 10) % 10]}


def _logarithmic(axes: Axes, ticks: list[float], label: Callable[[float], str]) -> None:
    """Give the x axis a logarithmic scale, with a tick at each value that was run."""
    axes.set_xscale("log")
    axes.set_xticks(sorted(set(ticks)), [label(tick) for tick in sorted(set(ticks))])
    axes.set_xticks([], minor=True)


def _values(runs: Runs, reference: Array | None, compares: bool, axes: Axes) -> None:
    ticks: list[float] = []
    for place, each in enumerate(runs.values()):
        values = [run.y0 if compares and run.y0 is not None else run.price for run in each]
        steps = [max(len(run.times) - 1, 1) for run in each]
        if each and each[0].method == "picard":
            for value in np.ravel(values):
                axes.axhline(value, color=_style(place)["color"], linestyle=":")
        else:
            axes.plot(steps, values, linestyle="", alpha=0.7, **_style(place))
            ticks += steps
    for value in () if reference is None else reference:
        axes.axhline(value, color=GREY, linestyle="--")
    _logarithmic(axes, ticks or [1], str)
    axes.set(title="$Y_0$, by seed", xlabel="steps")


def _convergence(rows: Rows, has_reference: bool, axes: Axes) -> None:
    found = [Convergence.of(each) for each in rows.values()]
    for place, each in enumerate(found):
        axes.errorbar(each.h, each.errors, each.noise, **_style(place))
    title = "Error" if has_reference else "Change to the next grid"
    title += f": order {found[0].order:.2f}" if len(found) == 1 else ""
    _logarithmic(axes, [h for each in found for h in each.h], "{:.3g}".format)
    axes.set(title=title, xlabel="step $h$", yscale="log")


def _against(rows: Rows, across: str, name: str, axes: Axes) -> None:
    """Draw an error, summed over Y's components. A method with no grid is a level line."""
    ticks: list[float] = []
    for place, each in enumerate(rows.values()):
        totals: dict[float, float] = {}
        for row in (row for row in each if row.get(name)):
            totals[row[across]] = totals.get(row[across], 0) + row[name]
        if None in totals:
            axes.axhline(totals[None], color=_style(place)["color"], linestyle=":")  # type: ignore[index]
        else:
            axes.plot(sorted(totals), [totals[x] for x in sorted(totals)], **_style(place))
            ticks += totals
    if across == "h":
        _logarithmic(axes, ticks or [1], "{:.3g}".format)
    axes.set(title=_TITLES[name], xlabel="step $h$" if across == "h" else across, yscale="log")


def _losses(runs: Runs, axes: Axes) -> None:
    histories = [each[-1].history if each else {} for each in runs.values()]
    for place, history in enumerate(histories):
        if history:
            color = _style(place)["color"]
            axes.plot(history["iteration"], np.abs(history["loss"]), color=color, linewidth=1)
    axes.set(title="Each method's own loss, in its last run", xlabel="iteration", yscale="log")
