"""`Paths` by period, from the kernel: what the networks, the statistics and the cash flows read."""

from collections.abc import Collection

import numpy as np

from deepbsde_tf.core import timeline
from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.problem import Detail, Paths
from deepbsde_tf.core.recorded.values import Value, lifted, literal
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.kernel.noise import Noise
from deepbsde_tf.desk.kernel.program.executable import Executable
from deepbsde_tf.desk.kernel.program.stages import Call, Stage, carried, loaded, random_normals
from deepbsde_tf.desk.kernel.recording import State, by_kind
from deepbsde_tf.solvers.stopping.claim import Terms
from deepbsde_tf.solvers.stopping.walk import Start, joined_tally
from deepbsde_tf.training.streams import Key

_BY_COLUMN = ("x", "shocks", "innovation", "arrivals")


class KernelPaths:
    """Paths on the grid `times`, by the substeps `fine`. Of their `Detail`, only the `wanted`."""

    def __init__(
        self,
        trade: ResolvedTrade,
        times: Array,
        fine: Array,
        dtype: str,
        noise: Noise,
        wanted: Collection[str],
        start: Start = Start.TODAY,
    ) -> None:
        self._walk, self._state, self._noise, self._start = trade.walk, State(trade), noise, start
        self._periods, self._names = len(times) - 1, {"shocks", "discounts", "cash", *wanted}
        period, clock = timeline.periods_of(times, fine), trade.clock_on(times, fine)
        columns = trade.terms_on(fine[1:]) | clock | {"closes": np.append(clock["opens"][1:], 1.0)}
        calls = [] if start is Start.GIVEN else [Call(self._opening(trade))]
        steps = by_kind(columns, self._substep)
        for drawing, call, index in zip(noise.calls, steps, period.tolist(), strict=True):
            calls += [*drawing, Call(call.stage, call.row, index)]
        self._program = Executable(calls, dtype)

    def _opening(self, trade: ResolvedTrade) -> Stage:
        walk, x = self._walk, lifted(trade.x0, 2)
        if self._start is Start.DISPERSED:
            t, h = np.zeros((1, 1)), np.full((1, 1), trade.dispersal_time)
            x = walk.dispersed(t, h, x, random_normals(trade.noise_dim), loaded("away", 1))
        if trade.observed_today:
            x = walk.observe({k: v[0] for k, v in trade.terms_on(np.zeros(1)).items()}, x)[0]
        return Stage(self._state.written(x), {"first": x})

    def _substep(self, date: Terms) -> Stage:
        x = self._state.read()
        if date["opens"] and self._start is Start.GIVEN:
            x = loaded("starts", x.width)
        step = self._walk.step(date, date, x, self._noise.xi, detail=True)
        moved = step.pop("x")
        tally = {
            name: literal(0, 1, 1 + (name in _BY_COLUMN)) + value
            for name, value in step.items()
            if name in self._names or name == "survival"
        }
        if not date["opens"]:
            before = {name: carried(name, value.width, value.rank) for name, value in tally.items()}
            tally = joined_tally(before, tally)
        if not date["closes"]:
            return Stage(self._state.written(moved) | tally)
        stored: dict[str, Value] = {k: v for k, v in tally.items() if k in self._names}
        return Stage(self._state.written(moved), stored | {"x": moved})

    def __call__(self, key: Key, count: int, starts: Array | None = None) -> Paths:
        """`starts` [time, path, state] are those of each period, if they are given."""
        program, draw = self._program, self._noise.draw(key)
        names = program.widths.keys() - {"x", "first", "starts", "away"}
        found = {name: program.empty(name, self._periods, count) for name in names}
        x = program.empty("x", self._periods + 1, count)
        given = {"first": x[:1], "x": x[1:]}
        if starts is not None:
            given["starts"], x[0] = starts, starts[0]
        if self._start is Start.DISPERSED:
            given["away"] = (np.arange(count) % 2).astype(x.dtype)[None, :, None]
        program(count, draw._replace(mirrored=self._start is Start.DISPERSED), found | given)
        parts = {k: v if k in _BY_COLUMN else v[..., 0] for k, v in found.items()}
        main = parts.pop("shocks"), parts.pop("discounts"), parts.pop("cash", None)
        return Paths(x, *main, Detail(**parts))
