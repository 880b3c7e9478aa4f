"""All that a path pays, in today's money, with its jumps spread over ramps or as they are.

Exercise never changes the state. So where someone decides, the paths are walked once for their
states, the policy is asked about all dates together, and the payouts follow its answers.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.recorded.values import Value, lifted, literal
from deepbsde_tf.core.timeline import SAME_TIME
from deepbsde_tf.desk.contracts.contract import Ramped
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.kernel.native.instructions import GROUP
from deepbsde_tf.desk.kernel.noise import LIKELIHOOD, Noise
from deepbsde_tf.desk.kernel.program.executable import MOST_LANES, Draw, Executable
from deepbsde_tf.desk.kernel.program.stages import Call, Stage, carried, loaded
from deepbsde_tf.desk.kernel.recording import State, by_kind
from deepbsde_tf.desk.markets import Market
from deepbsde_tf.solvers.stopping.claim import Terms
from deepbsde_tf.solvers.stopping.problem import Policy
from deepbsde_tf.solvers.stopping.walk import Walk
from deepbsde_tf.training.threads import side_by_side

# The width of a ramp, in standard deviations: since the last payment date, and since today.
_RAMP, _PATH_RAMP, _WIDEST_RAMP = 0.5, 0.4, 0.25
TASK_PATHS, _TASK_WORK = 2048, 3e7  # the most that one thread takes at a time; see `path_cost`
_HEAVY_TAIL = 0.8  # the deviation of a log price by maturity, from which its growth is a control
_MOST_CONTROLS = 16  # beyond so many assets, one control serves them all


def task_paths(cost: float, most: float = TASK_PATHS) -> int:
    """How many paths of this `cost` one thread takes at a time: a power of 2, for Sobol."""
    paths = min(max(_TASK_WORK / cost, MOST_LANES), most)
    return int(2 ** math.floor(math.log2(max(paths, GROUP))))


class Scenario(NamedTuple):
    """What a record is made on. A Greek moves one of these a little."""

    market: Market
    x0: Array  # the market's state
    ageing: float = 0.0  # years by which today has moved on, while all dates stay


@dataclass(frozen=True, eq=False)
class Payouts:
    """A trade on the substeps `fine`. `smoothing_width` scales the ramps; 0 is for none.

    On a ramp a path has touched its barrier with some chance, and a policy treats the two cases
    differently. So each has a weight for each number of rights that may be left: `clear` times
    (1 - chance), and `knocked`.
    """

    trade: ResolvedTrade
    fine: Array
    dtype: str
    noise: Noise
    policy: Policy | None = None
    smoothing_width: float = 0.0
    moved: Scenario | None = None  # in place of the trade's own market

    @property
    def cost(self) -> float:
        return self.trade.path_cost(len(self.fine) - 1)

    def values(
        self, draw: Draw, count: int, shift: Array | None = None, margin: float = 0.0
    ) -> Array:
        """[path, 1 + control]: the payouts, and then control variates whose means are zero."""
        values = self._program.empty("values", 1, count)
        self._program(count, draw, {"values": values} | self.decisions(draw, count, shift, margin))
        return values[0]

    def of_draws(self, draws: list[Draw], count: int) -> list[Array]:
        """The `values` of each, on all cores."""
        _ = self._program, self.policy and self._walk_alone  # recorded once, and not by each thread
        return list(side_by_side(lambda draw: self.values(draw, count), draws))

    def decisions(
        self, draw: Draw, count: int, shift: Array | None = None, margin: float = 0.0
    ) -> dict[str, Array]:
        """The arrays that a program of `calls` loads, for paths from x0 + shift [path, asset]."""
        shift = np.zeros((count, self.trade.assets)) if shift is None else shift
        given = {"shift": shift[None].astype(self.dtype)}
        if self.policy is None:
            return given
        states = self._walk_alone.empty("states", len(self.policy.times) - 1, count)
        self._walk_alone(count, draw, given | {"states": states})
        size, stops = self.trade.size, []
        states = states[..., np.append(np.arange(size), size + self._ramped.columns)]
        for flag in range(len(self._cases)):
            states[..., size : size + self._ramped.has_flag] = flag
            stops.append(self.policy.stops(states, margin))
        return given | {"stops": np.concatenate(stops, axis=2).astype(self.dtype)}

    @cached_property
    def _ramped(self) -> Ramped:
        return self.trade.contract.ramped(self.trade.market)

    @cached_property
    def _on_ramps(self) -> ResolvedTrade:
        return ResolvedTrade(self.trade.market, self._ramped.contract)

    @cached_property
    def _state(self) -> State:
        return State(self._on_ramps)

    @property
    def _cases(self) -> tuple[str, ...]:
        return ("clear", "knocked")[: 1 + self._ramped.has_flag]

    @property
    def scenario(self) -> Scenario:
        return self.moved or Scenario(self.trade.market, self.trade.x0[: self.trade.size])

    @cached_property
    def _program(self) -> Executable:
        return Executable(self.calls(self.scenario, stores="values"), self.dtype)

    @cached_property
    def _walk_alone(self) -> Executable:
        return Executable(self.calls(self.scenario, stores="states"), self.dtype)

    @cached_property
    def _dates(self) -> dict[str, Array]:
        """The terms of today, and of each substep's end."""
        trade, fine = self._on_ramps, self.fine
        if not (self.smoothing_width and trade.contract.jumps and trade.contract.has_ramps):
            return trade.terms_on(fine)
        paid = np.append(0.0, np.asarray(trade.contract.payment_dates, float))
        since = fine - paid[np.maximum(np.searchsorted(paid, fine - SAME_TIME) - 1, 0)]
        deviations = {"ramp": _RAMP * np.sqrt(since), "path ramp": _PATH_RAMP * np.sqrt(fine)}
        volatility = self.trade.underlying_volatility(self.dtype)
        return trade.terms_on(fine) | {
            name: self.smoothing_width * np.minimum(volatility * each, _WIDEST_RAMP)
            for name, each in deviations.items()
        }

    @cached_property
    def _has_controls(self) -> bool:
        trade = self.trade
        shares = trade.volatilities(self.dtype) / np.abs(trade.x0[: trade.assets]).clip(1e-30)
        return trade.walk.runaway is not None or shares.max() * trade.maturity**0.5 > _HEAVY_TAIL

    def calls(self, scenario: Scenario, stores: str = "") -> list[Call]:
        """The payouts are carried as "value". It `stores` "values", "states" or nothing."""
        recorder, fine = _Recorder(self, scenario, stores), self.fine
        clock, later = self._on_ramps.clock_on(fine[[0, -1]], fine), self.trade.ageing_on(fine)
        clock["t"] = clock["t"] + scenario.ageing * later[:-1]
        clock["h"] = clock["h"] + scenario.ageing * np.diff(later)
        clock = {name: clock[name] for name in ("t", "h", "drawn h", "spread") if name in clock}

        def dates(places: Array | slice) -> dict[str, Array]:
            return {name: values[places] for name, values in self._dates.items()}

        steps = by_kind(dates(slice(1, None)) | clock, recorder.substep)
        by_substep = [[*noise, step] for noise, step in zip(self.noise.calls, steps, strict=True)]
        if self.noise.is_stretched:
            weighed = recorder.weight * carried(LIKELIHOOD, rank=1)
            by_substep[0].insert(-1, Call(Stage({"weight": weighed})))
        if self.policy is not None:
            times = self.policy.times[:-1]
            asked = np.flatnonzero(
                (stores == "states") | self.trade.exercisable(times) & (times > 0)
            )
            places = np.searchsorted(fine, times[asked])
            decisions = by_kind(dates(places), recorder.decision)
            for index, place, call in zip(asked.tolist(), places, decisions, strict=True):
                by_substep[place].insert(0, Call(call.stage, call.row, index))
        opening = by_kind(dates(slice(1)), recorder.opening)
        closing = by_kind(dates(slice(-1, None)), recorder.closing) * (stores != "states")
        return [*opening, *itertools.chain.from_iterable(by_substep), *closing]


class _Recorder:
    """The stages of `Payouts`. "weight" is the discount factor, times the chance of being alive."""

    def __init__(self, payouts: Payouts, scenario: Scenario, stores: str) -> None:
        self.trade, self.scenario, self.state = payouts._on_ramps, scenario, payouts._state
        self.policy, self.cases = payouts.policy, payouts._cases
        usual = self.trade.walk
        self.walk = Walk(scenario.market, usual.claim, usual.size, usual.assets, None)
        self.states_alone, self.stores_values = stores == "states", stores == "values"
        self.has_controls = self.stores_values and payouts._has_controls
        self.weight, self.value = (carried(name, rank=1) for name in ("weight", "value"))
        self.is_stretched = payouts.noise.is_stretched
        self.xi, self.rights = payouts.noise.xi, payouts.trade.rights

    def _chance(self, x: Value) -> Value:
        """That the barrier has been touched: [row, 1]."""
        size = self.walk.size
        return x[:, size : size + 1] if len(self.cases) > 1 else literal(0, 1, 2)

    def _by_case(self, x: Value) -> list[tuple[Value, Value, Value]]:
        """What is carried [row, right], its factor [row, 1], and the state in that case."""
        chance, size = self._chance(x), self.walk.size
        shares = [literal(1, 1, 2), chance]
        if self.policy is not None:
            shares = [carried(name, self.rights) for name in self.cases]
        if len(self.cases) == 1:
            return [(shares[0], 1 - chance, x)]
        clear, knocked = (ops.concat([x[:, :size], flag, x[:, size + 1 :]]) for flag in (0.0, 1.0))
        return [(shares[0], 1 - chance, clear), (shares[1], literal(1, 1, 2), knocked)]

    def opening(self, date: Terms) -> Stage:
        trade, x = self.trade, lifted(np.append(self.scenario.x0, self.trade.contract.memory), 2)
        x = ops.concat([x[:, : trade.assets] + loaded("shift", trade.assets), x[:, trade.assets :]])
        x = self.walk.observe(date, x)[0] if trade.observed_today else x
        values = self.state.written(x) | {"weight": literal(1), "value": literal(0)}
        if self.policy is not None:
            left = np.arange(1, self.rights + 1) == self.rights - self.policy.exercises_today
            shares = [lifted(left, 2), self._chance(x) * left]
            values |= dict(zip(self.cases, shares, strict=False))
            if self.policy.exercises_today:
                values["value"] = self.walk.amount("exercise_value", date, x)
        if self.has_controls:
            values["growth"] = literal(1, trade.assets, 2)
        return Stage(values)

    def substep(self, date: Terms) -> Stage:
        x = self.state.read()
        moved, outcome, discount = self.walk.advance(date, date, x, self.xi)
        values = self.state.written(moved)
        if self.states_alone:
            return Stage(values)
        weight = self.weight + self.weight * (discount - 1)  # a factor near 1 would lose digits
        going = literal(1)
        if self.policy is not None:
            cases = self._by_case(x)
            going = ops.last_sum(sum(share * factor for share, factor, _ in cases))
            if len(cases) > 1:
                touching = self._chance(moved) - self._chance(x)
                values["knocked"] = cases[1][0] + cases[0][0] * touching
        if outcome.cash is not None:
            values["value"] = self.value + weight * going * outcome.cash
        values["weight"] = weight if outcome.ends is None else weight * (1 - outcome.ends)
        if self.has_controls:  # a price's move over its mean; the product has the price's tail
            market, assets = self.walk.own_state(x), self.walk.assets
            moves = self.walk.innovation(date, market, self.xi)[:, :assets]
            values["growth"] = carried("growth", assets) * (1 + ops.ratio(moves, x[:, :assets]))
        return Stage(values)

    def decision(self, date: Terms) -> Stage:
        x = self.state.read()
        if self.states_alone:
            return Stage(stored={"states": x})
        if self.walk.claim.is_game:
            going = carried(self.cases[0], 1)
            using = going * loaded("stops", 2)
            offers = [
                self.walk.amount(k, date, x)[:, None] for k in ("exercise_value", "call_value")
            ]
            paid = ops.last_sum(using * ops.concat(offers))
            going -= ops.last_sum(using)[:, None]
            return Stage({self.cases[0]: going, "value": self.value + self.weight * paid})
        stops, values, paid = loaded("stops", len(self.cases) * self.rights), {}, literal(0)
        for place, (share, factor, state) in enumerate(self._by_case(x)):
            using = share * stops[:, place * self.rights : (place + 1) * self.rights]
            amount = self.walk.amount("exercise_value", date, state)
            amount = ops.relu(amount) if self.trade.never_negative else amount
            paid += ops.last_sum(using * factor) * amount
            values[self.cases[place]] = share - using + ops.concat([using[:, 1:], 0.0])
        return Stage(values | {"value": self.value + self.weight * paid})

    def closing(self, date: Terms) -> Stage:
        exercisable = bool(self.trade.exercisable(date["time"])[0])
        obliged = self.trade.obliged(date["time"])[0]
        value = self.value + self.weight * sum(
            ops.last_sum(
                share * factor * self.walk.final_amounts(date, state, exercisable, obliged)
            )
            for share, factor, state in self._by_case(self.state.read())
        )
        columns = [value[:, None]]
        if self.has_controls:
            excess = carried("growth", self.walk.assets) - 1
            many = self.walk.assets > _MOST_CONTROLS
            columns.append(ops.row_mean(excess)[:, None] if many else excess)
        if self.is_stretched:  # The last control is the likelihood ratio itself, less its mean.
            ratio = carried(LIKELIHOOD, rank=1)[:, None]
            columns[1:] = [*(ratio * control for control in columns[1:]), ratio - 1]
        return Stage(
            {"value": value}, {"values": ops.concat(columns)} if self.stores_values else {}
        )
