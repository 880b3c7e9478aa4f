"""A note's terms by date, for its whole life: all that its pricer and its past are read from."""

from dataclasses import dataclass

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.timeline import SAME_TIME, among
from deepbsde_tf.desk.contracts.note_rules import Profile, underlying_of
from deepbsde_tf.desk.contracts.note_schedule import Schedule
from deepbsde_tf.desk.contracts.ramps import NEVER
from deepbsde_tf.desk.markets.curves import Rates, accumulated


@dataclass(frozen=True, kw_only=True, eq=False)
class NoteTable:
    """Times are years from today, and negative in the past."""

    schedule: Schedule
    notional: float
    side: int  # of the underlying: 1 for the best, -1 for the worst, and 0 for a basket
    weights: Array | None
    strike: float
    profile: Profile | None
    barrier: float | None
    barrier_dates: Array
    continuous: bool
    memory: bool
    coupon_days: Array  # on which a coupon's barrier is monitored, if on more than its own date
    accrues: bool  # each of those days earns its share; else any one can lose the whole
    final_dates: Array  # empty unless the final prices are means
    spread: Rates | None  # the issuer's

    @property
    def maturity(self) -> float:
        return self.schedule.observation[-1]

    def underlying(self, performances: Array) -> Array:
        """[row, asset] -> [row]."""
        return np.asarray(underlying_of(performances, self.side, self.weights))

    def on_rows(self, times: Array, values: Array, otherwise: float) -> Array:
        """`values`, one for each row, at those of `times` that are observations."""
        rows = self.schedule.column("observation")
        found = np.append(values, otherwise)[np.searchsorted(rows, times - SAME_TIME)]
        return np.where(among(times, rows), found, otherwise)

    def terms(self, times: Array, days: Array) -> dict[str, Array]:
        """What `note_rules.observe` reads on `times`. `days` are the coupon days that count."""
        coupons, barriers, autocalls = map(
            self.schedule.column, ("coupon", "coupon_barrier", "autocall")
        )
        levels = np.where(coupons > 0, np.where(barriers > 0, barriers, -NEVER), NEVER)
        terms = {
            "coupon": self.on_rows(times, coupons, 0.0),
            "coupon level": self.on_rows(times, levels, NEVER),
            "autocall level": self.on_rows(times, np.where(autocalls > 0, autocalls, NEVER), NEVER),
            "call amount": self.on_rows(times, self.schedule.column("call_amount"), self.notional),
            "monitored": among(times, self.barrier_dates) | self.continuous,
        }
        if len(self.coupon_days):
            ends = self.schedule.column("observation")[coupons > 0]
            period = np.searchsorted(ends, times - SAME_TIME)
            counts = np.bincount(np.searchsorted(ends, days - SAME_TIME), minlength=len(ends) + 1)
            terms["day level"] = np.append(levels[coupons > 0], -NEVER)[period]
            terms["day weight"] = among(times, days) / (
                np.maximum(counts[period], 1) if self.accrues else 1
            )
        if len(self.final_dates):
            terms["final weight"] = among(times, self.final_dates) / len(self.final_dates)
            terms["final known"] = np.searchsorted(self.final_dates, times + SAME_TIME) / len(
                self.final_dates
            )
            terms["is final"] = times >= self.maturity - SAME_TIME
        return terms

    def spread_integral(self, times: Array) -> Array | None:
        return None if self.spread is None else accumulated(self.spread, times)[:, 0]
