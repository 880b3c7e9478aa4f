"""Scenarios and exposure as Python values that can show themselves."""

from functools import partial
from typing import Any

import numpy as np

from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.desk.reports import tables
from deepbsde_tf.desk.reports.csv_files import by_date, flattened
from deepbsde_tf.plots.figures import BLUE, GREY, ORANGE, Axes, Figure, figure_of
from deepbsde_tf.plots.frames import Fields, frame


class Scenarios(list[Fields]):
    """One row for each pair of shifts, with the keys that `--json` prints."""

    def __repr__(self) -> str:
        return tables.scenario_table(list(self))

    def to_frame(self) -> Any:
        return frame([flattened(row) for row in self])

    def plot(self) -> Figure:
        return figure_of([self._draw], "Scenarios")

    def _draw(self, axes: Axes) -> None:
        """A line for each shift of one kind, over the shifts of the kind that has more."""
        across, lines = sorted(
            ("spot_shift", "volatility_shift"), key=lambda k: -len({r[k] for r in self})
        )
        for shift in sorted({row[lines] for row in self}):
            rows = sorted((row for row in self if row[lines] == shift), key=lambda row: row[across])
            x, prices = [100 * row[across] for row in rows], [row.price for row in rows]
            label = f"{lines.removesuffix('_shift')} {100 * shift:+g}%"
            axes.plot(x, prices, marker="o", label=label)
            low, high = np.array([row.interval for row in rows], float).T
            axes.fill_between(x, low, high, color=GREY, alpha=0.4)
        axes.set(xlabel=f"{across.replace('_', ' ')} (%)", ylabel="price")
        axes.legend()


class CashFlows(list[Fields]):
    """One row for each payment date, with the columns that `--cash-flows` writes."""

    def __repr__(self) -> str:
        return tables.cash_flow_table(list(self))

    def to_frame(self) -> Any:
        return frame(list(self))


class Exposure(Fields):
    """The profiles, with the keys that `--json` prints."""

    def __repr__(self) -> str:
        return "\n".join([tables.exposure_table(self), *self.warnings])

    def to_dict(self) -> Plain:
        return {name: np.asarray(value).tolist() for name, value in self.items()}

    def to_frame(self) -> Any:
        return frame(by_date(self))

    def plot(self) -> Figure:
        title = "Exposure" if self.cva is None else f"Exposure: CVA {self.cva:.4g}"
        return figure_of([partial(_draw_exposure, self)], title)


def _draw_exposure(profile: Exposure, axes: Axes) -> None:
    axes.plot(
        profile.times,
        profile.potential,
        ".-",
        color=ORANGE,
        label=f"potential, {100 * profile.quantile:g}%",
    )
    axes.plot(profile.times, profile.expected, ".-", color=BLUE, label="expected")
    axes.plot(profile.times, profile.discounted, ":", color=BLUE, label="discounted")
    axes.set(xlabel="date (years)", ylim=(0, None))
    axes.legend()
