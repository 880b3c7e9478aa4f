"""Calls and puts on one asset, with early exercise, by finite differences.

In today's money, and in k = S / (spot exp(growth)), the value solves u_t + sigma^2 k^2 u_kk / 2 = 0
wherever it is above the payoff. Steps are Crank-Nicolson's, with the operator splitting of Ikonen
and Toivanen (2004) for American exercise.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.desk.markets.drift import Drift
from deepbsde_tf.desk.markets.price_grid import PriceGrid

_INTERVALS, _STEPS = 100, 25  # of the coarsest grid
_REACH = 6  # standard deviations, each at the volatility where it begins
_FARTHEST = 30.0  # in the log price
_SAME_TIME = 1e-9
Variance = Callable[[float, float, Array], Array]  # sigma^2 between two times, by log price


@dataclass(frozen=True)
class OneAsset:
    drift: Drift
    interest: Callable[[Array], Array]  # the integral of the rate
    variance: Variance


class Exercise(NamedTuple):
    dates: Array  # in order, maturity last
    american_from: float = math.inf  # at any time from this one on


class _Time(NamedTuple):
    """A time of the grid as the backward pass reaches it, with the step that led there."""

    t: float
    length: float
    variance: Array
    damps: bool  # the step is fully implicit, since Crank-Nicolson's keeps a kink ringing
    unit: float  # the price at k = 1
    discount: float
    dividend: float | None = None  # if so, the step has no length, and t is just before the drop


class BackwardEquation:
    """`fineness` multiplies the nodes and the steps, and the error falls about as its square."""

    def __init__(
        self, asset: OneAsset, exercise: Exercise, fineness: int, nodes_of: OneAsset | None = None
    ) -> None:
        """The nodes may be those of another asset, for a difference between the two."""
        self.asset, self.exercise, self.maturity = asset, exercise, float(exercise.dates[-1])
        self._fineness, shape = fineness, nodes_of or asset
        end = np.array([self.maturity])
        forward = shape.drift.forward(end)
        ends, deviations = np.log(forward) * np.ones(2), []
        for _ in range(_REACH):
            deviations.append(np.maximum(shape.variance(0.0, self.maturity, ends) ** 0.5, 1e-4))
            ends = ends + [-1, 1] * deviations[-1]
        deviation = float(deviations[0][0])
        paid = float(np.log(shape.drift.spot / forward[0]) + shape.drift.growth(end)[0])
        reach = min(np.sum(deviations, axis=0).max() + 0.5 * deviation**2 + paid, _FARTHEST)
        self.grid = PriceGrid(_INTERVALS * fineness, min(deviation, 1.0) + 0.5 * paid, reach)
        self.today = len(self.grid.k) // 2  # the node of the spot

    def _times(self) -> Iterator[_Time]:
        """From maturity back. Steps are shortest about each date on which the value has a kink."""
        asset, (dates, first), drift = self.asset, self.exercise, self.asset.drift
        drops = drift.drop_times[drift.drop_times <= self.maturity + _SAME_TIME]
        edges = np.unique([0.0, *dates, *drops, min(first, self.maturity)])
        edges = edges[np.append(np.diff(edges) > _SAME_TIME, True)]
        for start, end in reversed(list(pairwise(edges))):
            count = self._fineness * max(
                math.ceil(_STEPS * ((end - start) / self.maturity) ** 0.5), 2
            )
            times = end + (start - end) * (1 - np.cos(np.linspace(0, np.pi, count + 1))) / 2
            before_drops = np.append(end - 10 * _SAME_TIME, times[1:])
            units = drift.spot * np.exp(drift.growth(before_drops))
            discounts = np.exp(-asset.interest(times))
            if np.any(np.abs(drops - end) <= _SAME_TIME):
                cash = drift.cash[np.abs(drift.cash_times - end) <= _SAME_TIME].sum()
                after = drift.spot * np.exp(drift.growth(times[:1])[0])
                yield _Time(
                    before_drops[0], 0.0, np.empty(0), False, units[0], discounts[0], cash / after
                )
            for step, (late, early) in enumerate(pairwise(times)):
                y = self.grid.log_k + 0.5 * np.log(units[step] * units[step + 1])
                damps = step == 0 or (start == 0 and step == count - 1)
                variance = asset.variance(early, late, y)
                yield _Time(
                    early, late - early, variance, damps, units[step + 1], discounts[step + 1]
                )

    def _may_exercise(self, t: float) -> bool:
        dates, first = self.exercise
        return t >= first - _SAME_TIME or bool(np.abs(dates - t).min() <= _SAME_TIME)

    def _gains(self, strikes: Array, sides: Array, unit: float, discount: float) -> Array:
        return np.asarray((unit * self.grid.k[:, None] - strikes) * (discount * sides))

    def _final_gains(self, strikes: Array, sides: Array) -> tuple[Array, float]:
        """And their slope in k."""
        end, drift = np.array([self.maturity]), self.asset.drift
        unit = drift.spot * math.exp(drift.growth(end)[0])
        discount = math.exp(-self.asset.interest(end)[0])
        return self._gains(strikes, sides, unit, discount), unit * discount

    def _backward(
        self, strikes: Array, sides: Array
    ) -> Iterator[tuple[_Time, Array, Array | None]]:
        """Each time, with the values [node, option] and, if it allows exercise, the gains."""
        grid, (gains, slope) = self.grid, self._final_gains(strikes, sides)
        # The payoff's mean over each cell, so that the error does not depend on where the kink is.
        cell = 0.5 * slope * np.gradient(grid.k)[:, None]
        values = np.where(
            np.abs(gains) < cell, (gains + cell) ** 2 / (4 * cell), np.maximum(gains, 0)
        )
        push = np.zeros_like(values)  # a year, by which exercise holds the value up
        for at in self._times():
            if at.dividend is not None:
                values, push = grid.at(values, grid.k - at.dividend), 0 * push
            else:
                share = 1.0 if at.damps else 0.5
                mean = grid.implicit_step(values + share * at.length * push, share * at.variance)
                values = values + (mean - values) / share - at.length * push
            if not self._may_exercise(at.t):
                yield at, values, None
                continue
            gains = self._gains(strikes, sides, at.unit, at.discount)
            waiting, values = values, np.maximum(values, gains)
            if at.length and at.t > self.exercise.american_from + _SAME_TIME:
                push = (values - waiting) / at.length
            else:
                push = 0 * push
            yield at, values, gains

    def values(self, strikes: Array, sides: Array) -> Array:
        """Today's, [node, option]. `sides` are 1 for a call and -1 for a put."""
        for _, values, _ in self._backward(strikes, sides):
            last = values
        return last

    def payments(self, strike: float, side: int, dates: Array) -> tuple[Array, float]:
        """[3, date]: the chance of exercise by each date since the last, the mean amount, and its
        value today. And the mean life.
        """
        strikes, sides, grid = np.array([strike]), np.array([side]), self.grid

        def paid(t: float, values: Array, discount: float) -> Array:
            rows = np.zeros((len(values), 3, len(dates)))
            date = min(int(np.searchsorted(dates, t - _SAME_TIME)), len(dates) - 1)
            rows[:, :, date] = np.transpose([values > 0, values / discount, values])
            return np.column_stack(
                [rows.reshape(len(values), 3 * len(dates)), np.full(len(values), t)]
            )

        final = np.maximum(self._final_gains(strikes, sides)[0][:, 0], 0)
        discount = math.exp(-self.asset.interest(np.array([self.maturity]))[0])
        table = paid(self.maturity, final, discount)
        for at, values, gains in self._backward(strikes, sides):
            if at.dividend is None:
                table = grid.implicit_step(table, at.variance, once=True)
            else:
                table = grid.at(table, grid.k - at.dividend)
            if gains is not None:
                stops = (gains[:, 0] > 0) & (values[:, 0] <= gains[:, 0])
                table[stops] = paid(at.t, gains[stops, 0], at.discount)
        found = np.maximum(table[self.today], 0)
        return found[:-1].reshape(3, -1), float(found[-1])
