"""One trade on one grid, cut into blocks: its cash, and the derivatives of that."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from deepbsde_tf._backend import Array, Tensor, tf
from deepbsde_tf.engine.evaluation import THREADS
from deepbsde_tf.engine.run import Run
from deepbsde_tf.engine.sobol import Bridge, Scramble
from deepbsde_tf.engine.streams import Stream, random_key
from deepbsde_tf.methods.policy import PolicyScheme
from deepbsde_tf.methods.sweep.kernels import Kernels, Step, stops
from deepbsde_tf.options.timeline import SAME_TIME
from deepbsde_tf.reuse.padding import lengthened
from deepbsde_tf.reuse.pool import Cache
from deepbsde_tf.reuse.shapes import take_apart
from deepbsde_tf.simulation.ledger import BLOCK, Block, Booked, Bookkeeper, Ledger
from deepbsde_tf.simulation.resolved import ResolvedTrade

_PATHS, _FEWEST_PATHS = 2048, 64  # of a chunk
_NOISE_NUMBERS, _BLOCK_NUMBERS = 2**24, 2**21  # in its noise, and in the states of one block
_WAVE = 8  # chunks between looks at the clock
_STEP_OVERHEAD, _INEXACT_STEP = 3, 4  # in noises of an exact step; and times the cost of one
# The width of a ramp, in standard deviations: since the last payment date, and since today.
_RAMP, _PATH_RAMP, _WIDEST_RAMP = 0.5, 0.4, 0.25
_NO_BREAKS = np.empty(0, int)
Item = TypeVar("Item")
Found = TypeVar("Found")


class Swept(NamedTuple):
    values: Array  # [chunk, 2, path]: see `Sweep.values`
    shares: Array  # [3, substep + 1]: of the paths that go on, that exercise, and that touch


class _Span(NamedTuple):
    """The substeps of one block, and its tables."""

    first: int
    length: int
    rows: Tensor
    places: Tensor


def side_by_side(
    function: Callable[[Item], Found],
    items: Sequence[Item],
    goes_on: Callable[[int], bool] = lambda done: True,
) -> list[Found]:
    """In order, and in waves for as long as it `goes_on`."""
    found: list[Found] = []
    with ThreadPoolExecutor(THREADS) as pool:
        while len(found) < len(items) and (not found or goes_on(len(found))):
            found += pool.map(function, items[len(found) : len(found) + _WAVE])
    return found


def path_cost(problem: ResolvedTrade, steps: int) -> float:
    """The work of sweeping one path forward. The unit is one noise of an exact step."""
    step = problem.noise_dim + _STEP_OVERHEAD
    return float((steps + 1) * step * (1 if problem.is_stepped_exactly else _INEXACT_STEP))


class Sweep:
    """A trade on the times `fine`. Where someone decides, the `policy` does.

    `blur` scales the ramps, and 0 leaves the contract as it is. Noise is [substep, noise, path].
    """

    @classmethod
    def planned(cls, problem: ResolvedTrade, times: Array, run: Run) -> "Sweep":
        """Of a trade in which nobody decides anything."""
        fine = problem.with_substeps(times, run.plan.model_steps)
        return cls(problem, fine, run.plan.settings.dtype, run.cache)

    @classmethod
    def following(cls, policy: PolicyScheme, cache: Cache) -> "Sweep":
        return cls(policy.problem, policy.grid.fine, policy.dtype, cache, policy)

    def on(self, fine: Array, cache: Cache) -> "Sweep":
        """On other substeps, with as many paths."""
        other = Sweep(self.problem, fine, self.dtype, cache, self.policy)
        other.paths = self.paths
        return other

    def __init__(
        self,
        problem: ResolvedTrade,
        fine: Array,
        dtype: str,
        cache: Cache,
        policy: PolicyScheme | None = None,
    ) -> None:
        ramped = problem.contract.ramped()
        assert ramped is not None
        self.problem, self.fine, self.dtype, self._ramped = problem, fine, dtype, ramped
        self.steps, self.policy = len(fine) - 1, policy if problem.has_choice else None
        self._trade = ResolvedTrade(problem.market, ramped.contract)
        self._columns = self._by_date()
        self._plans: dict[tuple[float, bytes], list[_Span]] = {}
        keeper = Bookkeeper(
            walk=dataclasses.replace(self._trade.walk, market=problem.market.padded()),
            x0=self._trade.x0,
            columns=tuple(self._columns),
            has_flag=ramped.has_flag,
            exercisable_at_end=bool(problem.exercisable(fine[-1:])[0]),
            bump_shapes=problem.bump_shapes(),
        )
        shape, numbers = take_apart(keeper)
        key = "sweep", shape.key, dtype
        self._kernels = cache.take(key, lambda: Kernels(shape, dtype, key))
        self._kernels.numbers.assign(numbers.astype(dtype))
        self._state_dim = len(keeper.x0)
        width = self._state_dim + problem.noise_dim + len(Ledger._fields)
        room = min(_NOISE_NUMBERS / self.steps / problem.noise_dim, _BLOCK_NUMBERS / BLOCK / width)
        self.paths = int(np.clip(2 ** math.floor(math.log2(room)), _FEWEST_PATHS, _PATHS))

    @property
    def chunk_cost(self) -> float:
        return self.paths * path_cost(self.problem, self.steps)

    @cached_property
    def bridge(self) -> Bridge:
        problem = self.problem
        loadings = problem.market.loadings()
        return Bridge(self.fine, problem.key_dates, loadings, problem.noise_dim, self.dtype)

    def chunks(self, seed: int, stream: Stream, scramble: int) -> Iterator[Tensor]:
        """The noise of one chunk after another, from a scramble of their own."""
        points = Scramble(self.bridge, (seed, stream, scramble))
        for index in itertools.count(scramble * 2**32):
            yield self.bridge.noise(points.take(self.paths), random_key(seed, stream, index))

    def _by_date(self) -> dict[str, Array]:
        """The columns of a `Block`'s rows, for today and for the end of each substep."""
        fine, trade = self.fine, self._trade
        lengths, ageing = np.diff(fine), np.maximum(1 - fine / self.problem.quiet_time, 0)
        steps = {"t": fine[:-1], "h": lengths, "start's ageing": ageing[:-1]}
        if (spread := trade.contract.spread_integral(fine)) is not None:
            steps["spread"] = np.diff(spread) / lengths
        columns = trade.terms_on(fine) | {k: np.append(v[0], v) for k, v in steps.items()}
        paid = np.append(0.0, np.asarray(trade.contract.payment_dates, float))
        since = fine - paid[np.maximum(np.searchsorted(paid, fine - SAME_TIME) - 1, 0)]
        ramps = {"ramp": _RAMP * np.sqrt(since), "path ramp": _PATH_RAMP * np.sqrt(fine)}
        return columns | ramps | {"ageing": ageing}

    def _table(self, blur: float) -> Array:
        volatility = blur and self.problem.underlying_volatility(self.dtype)
        columns = [
            blur * np.minimum(volatility * values, _WIDEST_RAMP) if "ramp" in name else values
            for name, values in self._columns.items()
        ]
        return lengthened(np.stack(columns, axis=1).astype(self.dtype), self.steps + BLOCK + 1)

    @cached_property
    def _decisions(self) -> dict[int, int]:
        """The policy's step for each substep before which it decides; it does not today."""
        if self.policy is None:
            return {}
        steps = np.flatnonzero(self.policy.grid.exercisable[1:-1]) + 1
        places = np.searchsorted(self.fine, self.policy.times[steps])
        return dict(zip(places.tolist(), steps.tolist(), strict=True))

    def _spans(self, blur: float, breaks: Array = _NO_BREAKS) -> list[_Span]:
        """A block begins after each decision, and at the places `breaks`."""
        if (key := (blur, breaks.tobytes())) not in self._plans:
            table, edges = self._table(blur), sorted({0, *self._decisions, *breaks, self.steps})
            spans = []
            for begin, end in itertools.pairwise(map(int, edges)):
                for first in range(begin, end, BLOCK):
                    count = min(BLOCK, end - first)
                    places = [count, int(first == 0), int(first + count == self.steps), first]
                    rows = table[first : first + BLOCK + 1]
                    spans.append(_Span(first, count, tf.constant(rows), tf.constant(places)))
            self._plans[key] = spans
        return self._plans[key]

    @cached_property
    def _unmoved(self) -> tuple[Ledger, Tensor]:
        """The first ledger, and the stops of a date without a decision."""
        shift, ones = tf.zeros([self.paths, self._state_dim], self.dtype), np.ones(self.paths)
        return Ledger(shift, *[tf.constant(ones, self.dtype)] * 4), tf.constant(
            [0 * ones] * 2, self.dtype
        )

    def _step(self, ledger: Ledger, span: _Span, xi: Tensor) -> Step:
        decision, stopping = self._decisions.get(span.first), self._unmoved[1]
        if self.policy is not None and decision is not None:
            stopping = stops(self.policy, self._ramped, ledger.x, decision)
        return Step(ledger, Block(span.rows, xi, stopping, span.places))

    def _booked(self, xi: Tensor, spans: list[_Span]) -> Iterator[tuple[_Span, Booked]]:
        ledger = self._unmoved[0]
        for span in spans:
            booked = self._kernels.forward(self._step(ledger, span, xi))
            ledger = booked.ledger
            yield span, booked

    def values(self, xi: Tensor, blur: float) -> Array:
        """[2, path]: all that a path pays, in today's money; and a control of mean zero."""
        value, growth = np.zeros(self.paths), np.ones(self.paths)
        for _, booked in self._booked(xi, self._spans(blur)):
            value += booked.values.numpy().sum(axis=0, dtype=float)
            growth *= booked.growth.numpy()
        return np.stack([value, growth - 1])

    def sample(self, points: Array, key: Tensor) -> Swept:
        """Of chunks of Sobol `points` [chunk, path, :], if nobody decides; with summed shares."""
        spans, shares = self._spans(0.0), np.zeros((3, self.steps + 1))
        xi = tf.zeros([0, self.problem.noise_dim, 0], self.dtype)
        blocks = tf.stack([span.rows for span in spans]), tf.stack([span.places for span in spans])
        values, by_block = self._kernels.forward_many(
            self._step(self._unmoved[0], spans[0], xi),
            blocks,
            self.bridge,
            tf.constant(points),
            key,
        )
        for (first, count, *_), row in zip(spans, by_block.numpy(), strict=True):
            shares[0, first : first + count] = row[:count]
            shares[[1, 1, 2], [first, first + count, first]] += row[BLOCK:]
        return Swept(values.numpy().astype(float) - [[0], [1]], shares)

    def statistics(self, shares: Array, times: Array) -> dict[str, Array]:
        """The means of `exercise_statistics` on the grid `times`, from those of the `shares`."""
        (going, exercised, touches), places = shares, np.searchsorted(self.fine, times)
        means = {"exercised": exercised[places], "going": going[places[:-1]]}
        means["life"] = going[:-1] @ np.diff(self.fine)
        if self._ramped.barrier_flag:
            means["touched"] = self.problem.x0[self.problem.size] + touches.sum()
        return means

    def payments(self, xi: Tensor, times: Array) -> Array:
        """[2, time, path]: what is paid by each of `times`, in today's money and in its own."""
        found, places = np.zeros((2, len(times), self.paths)), np.searchsorted(self.fine, times)
        for (first, count, *_), booked in self._booked(xi, self._spans(0.0, places)):
            cash = np.stack([booked.values.numpy(), booked.amounts.numpy()], axis=1)
            for date, row in zip(
                np.searchsorted(places, [first, first + count]), cash, strict=True
            ):
                found[:, date] += row
        return found

    def derivatives(
        self, xi: Tensor, names: Iterable[str], blur: float, shift: Array | None = None
    ) -> dict[str, Array]:
        """From x0 + shift [path, asset]: `delta` for each path, and the means of the `names`."""
        shapes = {k: shape for k, shape in self.problem.bump_shapes().items() if k in names}

        ledger, steps, total = self._unmoved[0], list[Step](), np.zeros(1)
        slopes = Ledger(ledger.x, *[self._unmoved[1][0]] * 4)
        if shift is not None:
            widths = [(0, 0), (0, self._state_dim - shift.shape[1])]
            ledger = ledger._replace(x=tf.constant(np.pad(shift, widths), self.dtype))
        for span in self._spans(blur):
            ledger = self._kernels.forward(steps[-1]).ledger if steps else ledger
            steps.append(self._step(ledger, span, xi))
        for step in reversed(steps):
            slopes, more = self._kernels.backward(step, slopes, shapes)
            total = total + more.numpy()
        parts = np.split(
            total / self.paths, np.cumsum([math.prod(s) for s in shapes.values()], dtype=int)
        )
        means = {
            k: part.reshape(shape) for (k, shape), part in zip(shapes.items(), parts, strict=False)
        }
        return means | {"delta": slopes.x.numpy()[:, : self.problem.assets].astype(float)}
