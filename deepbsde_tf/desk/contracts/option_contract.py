"""An option as a contract.

Its memory is the knock-in's flag, the underlying's last value if a mean is continuous, and the
average, as far as it has them.
"""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.reuse.numeric import Numbers
from deepbsde_tf.core.timeline import SAME_TIME, among
from deepbsde_tf.desk.contracts.clauses import Average, Barrier
from deepbsde_tf.desk.contracts.contract import Contract, Delivery, Ramped
from deepbsde_tf.desk.contracts.payoffs import FunctionPayoff, OnUnderlying, Payoff
from deepbsde_tf.desk.contracts.ramps import reaches
from deepbsde_tf.desk.markets import Market
from deepbsde_tf.solvers.stopping.claim import Outcome, Terms, column

_EXTREME_SHARE = 0.75  # of a running extreme's moneyness; the rest keeps a slope in the prices


class OptionContract(Contract):
    ramp_size: float | None = None  # of the underlying, if the contract is `ramped`

    def __init__(
        self,
        payoff: Payoff,
        dates: Array,
        rights: tuple[int, int],
        barrier: tuple[Barrier | None, Array],
        average: tuple[Average | None, Array],
        escapes: Array,
        start: float,
        notes: Sequence[str],
    ) -> None:
        """`rights` are the fewest and the most. Each clause comes with the times of its dates.

        On those of `escapes`, the holder exercises just before being knocked out.
        """
        self.payoff, (self.min_rights, self.rights), self._notes = payoff, rights, list(notes)
        self.never_negative = not self.min_rights
        self.exercise_dates, self.maturity = dates, dates[-1]
        (self.barrier, self.barrier_dates), (self.average, self.fixing_dates) = barrier, average
        self.knocks_in = self.barrier is not None and self.barrier.knocks_in
        self.escapes, self.has_escapes = escapes, len(escapes) > 0 and not self.knocks_in
        self.has_continuous_barrier = self.barrier is not None and self.barrier.is_continuous
        self.has_continuous_average = self.average is not None and self.average.is_continuous
        self.monitors_continuously = self.has_continuous_barrier or self.has_continuous_average
        self.rebate = None if self.barrier is None else self.barrier.rebate
        self.barrier_side = 0 if self.barrier is None else self.barrier.sides[0][0]
        self.start, self.upper_level = float(start), None
        self.average_kind = None if self.average is None else self.average.kind
        self.memory, self.level = [], 0.0
        self.watch_dates = np.union1d(self.barrier_dates, self.fixing_dates)
        if self.barrier is not None:
            self.level, self.jumps = self.barrier.sides[0][1], True
            self.upper_level = self.barrier.level[1] if len(self.barrier.sides) > 1 else None
            self.memory += [float(self.barrier.touched)] * self.knocks_in
            if self.barrier.touched:  # it is seen today, and a knock-out then ends at once
                self.watch_dates = np.union1d([0.0], self.watch_dates)
        if self.average is not None:
            self.memory += [0.0] * (self.has_continuous_average and self.average.is_mean)
            self.memory.append(_so_far(self.average))

    def numbers(self) -> Numbers:
        names = "level", "upper_level", "rebate", "ramp_size"
        return {name: getattr(self, name) for name in names}

    def delivery(self, market: Market) -> Delivery:
        return self.payoff.delivery(market)

    def ramped(self, market: Market) -> Ramped:
        """A knock-out too remembers its worst observation, so it has one more column of memory."""
        if self.barrier is None:
            return super().ramped(market)
        shares = self._struck.shares_in(np.asarray(market.x0)[: market.asset_count()])
        # A spread's level may be 0, and so says nothing of how far it moves.
        size = abs(self.level) if shares is None else float(np.abs(shares).sum())
        memory = self.memory if self.knocks_in else [0.0, *self.memory]
        return Ramped(
            self.with_numbers({"memory": memory, "ramp_size": size}),
            np.arange(len(self.memory)) + (not self.knocks_in),
            self.knocks_in,
            None if shares is None else shares / size,
        )

    def parts(self) -> list[object]:
        return [self.payoff.function if isinstance(self.payoff, FunctionPayoff) else self.payoff]

    def caveats(self) -> list[str]:
        return self._notes

    def terms(self, times: Array) -> dict[str, ArrayLike]:
        terms: dict[str, ArrayLike] = {}
        if self.barrier is not None:
            terms["monitored"] = among(times, self.barrier_dates) | (
                self.has_continuous_barrier & self.barrier.is_open(times)
            )
            terms["touched before"] = self.barrier.touched
        if self.has_escapes:
            always = self.has_continuous_barrier & (times > self.exercise_dates[0])
            terms["escape"] = among(times, self.escapes) | always
        if self.average is not None and self.has_continuous_average:
            elapsed = np.maximum(times - self.start, 0)
            terms["has past"] = (elapsed > SAME_TIME) | bool(self.average.past)
            terms["per year"] = 1 / np.maximum(elapsed, SAME_TIME)
            terms["known"] = elapsed / max(self.maturity - self.start, SAME_TIME)
            terms["known"] = terms["known"] if self.average.is_mean else terms["has past"]
        elif self.average is not None:
            past = len(self.average.past)
            count = past + np.searchsorted(self.fixing_dates, times + SAME_TIME)
            terms["weight"] = among(times, self.fixing_dates) / np.maximum(count, 1)
            terms["known"] = count / (past + len(self.fixing_dates))
        return terms

    def observe(self, date: Terms, x: Tensor, memory: Tensor) -> Outcome:
        if self.barrier is None and self.average is None:
            return Outcome()
        underlying, remembered, touched = self._struck.underlying(x), [], None
        if self.barrier is not None:
            shift = date.get("barrier shift", 0.0) if self.has_continuous_barrier else 0.0
            ramp, size = date.get("path ramp"), self.ramp_size
            reached = (
                reaches(underlying, level - side * shift, ramp, side, size)
                for side, level in self._levels(x)
            )
            beyond = functools.reduce(ops.maximum, reached)
            touched = ops.maximum(date["monitored"] * beyond, date["touched before"])
        if self.knocks_in:
            touched = ops.maximum(touched, memory[:, 0])
            remembered.append(touched)
        elif self.ramp_size is not None:  # what ends now, as a share of what has lived until now
            remembered.append(ops.maximum(memory[:, 0], touched))
            touched = (remembered[0] - memory[:, 0]) / ops.maximum(1 - memory[:, 0], 1e-6)
        if self.has_continuous_average:
            remembered += self._continued(date, memory, underlying)
        elif self.average is not None:
            remembered.append(self._fixed(date["weight"], memory[:, -1], underlying))
        cash = None
        if self.rebate is not None and not self.knocks_in:
            cash = touched * like(self.rebate, x)
        if self.has_escapes:
            escaped = date["escape"] * touched * ops.relu(self.exercise_value(date, x, memory))
            cash = escaped if cash is None else ops.maximum(cash, escaped)
        memory = ops.concat([part[:, None] for part in remembered]) if remembered else None
        return Outcome(memory, cash, ends=None if self.knocks_in else touched, touched=touched)

    @property
    def _struck(self) -> OnUnderlying:
        assert isinstance(self.payoff, OnUnderlying), "only these payoffs take clauses"
        return self.payoff

    def _levels(self, x: Tensor) -> list[tuple[int, Tensor]]:
        upper = [] if self.upper_level is None else [(1, like(self.upper_level, x))]
        return [(self.barrier_side, like(self.level, x)), *upper]

    def _distance(self, underlying: Tensor) -> Tensor:
        distances = (side * (level - underlying) for side, level in self._levels(underlying))
        return functools.reduce(ops.minimum, distances)

    def _continued(self, date: Terms, memory: Tensor, underlying: Tensor) -> list[Tensor]:
        """Return a continuous average's memory after one more substep.

        A mean follows the trapezoid rule. An extreme reaches as far beyond the substeps' ends as
        a barrier is shifted (Broadie, Glasserman and Kou, 1999).
        """
        before, has_past = memory[:, -1], date["has past"] > 0
        if self.average_kind in ("maximum", "minimum"):
            side = 1 if self.average_kind == "maximum" else -1
            reached = underlying + side * date.get("barrier shift", 0.0)
            return [ops.where(has_past, self._extreme(before, reached), underlying)]
        if "step" in date:
            last, weight = memory[:, -2], ops.minimum(date["step"] * date["per year"], 1.0)
            if self.average_kind == "arithmetic":
                before += weight * (0.5 * (last + underlying) - before)
            else:
                logs = [ops.log(ops.maximum(each, 1e-9)) for each in (last, underlying, before)]
                before = ops.exp(logs[2] + weight * (0.5 * (logs[0] + logs[1]) - logs[2]))
        return [underlying, ops.where(has_past, before, underlying)]

    def monitored(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor | None:
        return self._struck.underlying(x)

    def _fixed(self, weight: Tensor, average: Tensor, underlying: Tensor) -> Tensor:
        """The average after a fixing of this `weight`: 1 for the first, and 0 if there is none."""
        before = ops.where(ops.equal(weight, 1.0), underlying, average)
        if self.average_kind == "arithmetic":
            return before + weight * (underlying - before)
        if self.average_kind == "geometric":
            ratio = ops.maximum(underlying, 1e-9) / ops.maximum(before, 1e-9)
            return before * ops.exp(weight * ops.log(ratio))
        return ops.where(weight > 0, self._extreme(before, underlying), before)

    def _extreme(self, one: Tensor, other: Tensor) -> Tensor:
        return (ops.maximum if self.average_kind == "maximum" else ops.minimum)(one, other)

    def _gain_on(self, underlying: Tensor) -> Tensor:
        return self._struck.sign * (underlying - like(self._struck.strike, underlying))

    def exercise_value(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        gain = self._intrinsic(date, x) if self.average is None else self._gain_on(memory[:, -1])
        return gain * memory[:, 0] if self.knocks_in else gain

    def redemption(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        if self.rebate is None or not self.knocks_in:
            return ops.filled(0.0, x[:, 0])
        return like(self.rebate, x) * (1 - memory[:, 0])

    def _intrinsic(self, date: Terms, x: Tensor) -> Tensor:
        return column("payoff", self.payoff.intrinsic(_times(date, x), x), x, shared=False)

    def moneyness(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor:
        """With an average: the gain on what it would come to, if the prices stayed."""
        if self.average is None:
            return self._intrinsic(date, x)
        underlying = self._struck.underlying(x)
        so_far = ops.where(date["known"] > 0, memory[:, -1], underlying)
        if self.average_kind in ("arithmetic", "geometric"):
            return self._gain_on(underlying + date["known"] * (so_far - underlying))
        extreme = self._extreme(so_far, underlying)
        return self._gain_on(underlying + _EXTREME_SHARE * (extreme - underlying))

    def barrier_distance(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor | None:
        if self.barrier is None:
            return None
        distance = self._distance(self._struck.underlying(x))
        is_flag = self.knocks_in and "ramp" not in date  # on a ramp, it is a chance
        return distance * (1 - memory[:, 0]) if is_flag else distance

    def ranking(self, x: Tensor) -> Tensor | None:
        return self.payoff.ranking(x)

    def features(self, date: Terms, x: Tensor, memory: Tensor) -> Tensor | None:
        own = self.payoff.features(_times(date, x), x)
        parts = [] if own is None else [like(own, x)]
        if self.knocks_in:
            parts.append((memory[:, 0] * self.moneyness(date, x, memory))[:, None])
        if self.average is not None:  # whether the next fixings will help or harm
            parts.append((self._struck.underlying(x) - memory[:, -1])[:, None])
        return ops.concat(parts) if parts else None

    def summarises(self, market: Market) -> bool:
        return bool(self.payoff.summarises(market))

    def is_log_linear(self) -> bool:
        return bool(self.payoff.is_log_linear()) and not self.memory


def _so_far(average: Average) -> float:
    """The average of the past fixings; 0 if there are none."""
    past = np.array(average.past or [0.0])
    if average.kind == "geometric" and average.past:
        return float(np.exp(np.log(past).mean()))
    return float({"maximum": np.max, "minimum": np.min}.get(average.kind, np.mean)(past))


def _times(date: Terms, x: Tensor) -> Tensor:
    """[row, 1], as a payoff takes them."""
    return (date["time"] * ops.filled(1.0, x[:, 0]))[:, None]
