"""The panels of a trade's run: when it ends, where it is exercised, and how well it hedges."""

from functools import partial

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.risk.hedging import hedging_errors, sample_paths
from deepbsde_tf.plots.figures import BLUE, GREY, ORANGE, Axes, Panel, as_label
from deepbsde_tf.plots.run import panels_of
from deepbsde_tf.plots.summary import asset_labels
from deepbsde_tf.solvers.record import Record

_MOST_BARS = 30
_DRAWN_NUMBERS = 2e7  # of the paths behind the panels


@panels_of.register
def _panels(problem: ResolvedTrade, record: Record) -> list[Panel]:
    result, panels = record.result, list[Panel]()
    if not record.weights:
        return panels
    scheme = record.scheme
    affordable = _DRAWN_NUMBERS / (scheme.grid.draws * len(problem.x0))
    walked = sample_paths(scheme, int(np.clip(affordable, 200, 8000)))
    chooses = result.exercise_dates is not None and len(result.exercise_dates) > 1
    if len(problem.observed) and result.end_dates is not None:
        panels.append(partial(_chances, "ending", result.end_dates, result.end_probability))
    elif chooses:
        chances = result.exercise_dates, result.exercise_probability
        panels.append(partial(_chances, "exercise", *chances))
    if chooses and problem.size <= 2:
        region = _region_over_time if problem.size == 1 else _region_on_a_date
        panels.append(partial(region, record, walked.x.numpy()))
    if result.delta is not None and 1 < len(result.delta) <= _MOST_BARS:
        panels.append(partial(_deltas, record))
    if record.method.has_networks:
        panels.append(partial(_hedging, *hedging_errors(scheme, result.price, walked)))
    return panels


def _chances(event: str, dates: Array | None, chances: Array | None, axes: Axes) -> None:
    times = np.asarray(dates)
    axes.bar(times, np.asarray(chances), 0.7 * np.median(np.diff(times, prepend=0)), color=BLUE)
    axes.set(title=f"Probability of {event}", xlabel="date (years)")


def _deltas(record: Record, axes: Axes) -> None:
    delta = np.asarray(record.result.delta)
    axes.barh(range(len(delta)), delta, color=BLUE)
    axes.set_yticks(
        range(len(delta)), [as_label(name) for name in asset_labels(record, len(delta))]
    )
    axes.invert_yaxis()
    axes.set(title="Delta")


def _span(values: Array) -> Array:
    """A fine grid over the states that paths reach."""
    low, high = np.quantile(values, [0.002, 0.998])
    margin = 0.0 if high > low else 0.01 * abs(high) + 1e-9
    return np.linspace(low - margin, high + margin, 150)


def _exercises(record: Record, date: float, x: Array, market_states: Array) -> Array:
    """The policy at these market states, with the date's usual memory and all rights left."""
    usual = np.append(np.median(x[record.step_at(date)], axis=0), record.scheme.problem.rights)
    states = np.tile(usual[: record.scheme.state_size], (len(market_states), 1))
    states[:, : market_states.shape[1]] = market_states
    stops = record.ask("exercise", date, states)
    is_game = record.answers("issuer_exercise")
    return stops | record.ask("issuer_exercise", date, states) if is_game else stops


def _state_labels(record: Record) -> list[str]:
    problem = record.scheme.problem
    names = problem.market.asset_names() and asset_labels(record, problem.assets)
    prices = names or (["price"] if problem.assets == 1 else ["asset 1", "asset 2"])
    return [*map(as_label, prices), "state 2"]


def _region_over_time(record: Record, x: Array, axes: Axes) -> None:
    dates = np.asarray(record.result.exercise_dates)
    thickness = float(np.clip(150 / len(dates), 1, 8))
    for date in dates:
        prices = _span(x[record.step_at(date), :, 0])
        stops = _exercises(record, date, x, prices[:, None])
        for chosen, colour in ((~stops, GREY), (stops, ORANGE)):
            line = np.where(chosen, prices, np.nan)
            axes.plot(np.full(len(line), date), line, color=colour, linewidth=thickness)
    axes.set(
        title="Exercise region (orange)", xlabel="date (years)", ylabel=_state_labels(record)[0]
    )


def _region_on_a_date(record: Record, x: Array, axes: Axes) -> None:
    dates, labels = np.asarray(record.result.exercise_dates), _state_labels(record)
    date = dates[min(2 * len(dates) // 3, len(dates) - 2)]
    first, second = np.meshgrid(*map(_span, x[record.step_at(date)].T[:2]))
    stops = _exercises(record, date, x, np.column_stack([first.ravel(), second.ravel()]))
    axes.contourf(first, second, stops.reshape(first.shape), [-1, 0.5, 2], colors=["#ddd", ORANGE])
    axes.set(
        title=f"Exercise region (orange) at t = {date:.3g}", xlabel=labels[0], ylabel=labels[1]
    )


def _hedging(hedged: Array, unhedged: Array, axes: Axes) -> None:
    # The top edge must stay: every unhedged path that expires worthless lies on it.
    edges = _span(np.concatenate([hedged, unhedged]))[1::2].tolist()
    for name, profit, colour in (("unhedged", unhedged, GREY), ("hedged", hedged, BLUE)):
        axes.hist(profit, edges, color=colour, alpha=0.7, label=f"{name}, sd {profit.std():.3g}")
    axes.set(title="Seller's discounted profit", ylabel="paths", yscale="log")
    axes.legend()
