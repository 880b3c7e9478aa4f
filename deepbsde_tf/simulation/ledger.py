"""A trade's cash, added up forward through a block of substeps; and the adjoint of that.

A block reads its dates from a table that it is given, so its code depends on no schedule.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

from deepbsde_tf._backend import Nest, Tensor, tf
from deepbsde_tf.options.contract import Terms
from deepbsde_tf.simulation.walk import Walk
from deepbsde_tf.tensors import like

BLOCK = 16  # substeps
_NARROW = 16  # components of a state


class Ledger(NamedTuple):
    """Where paths stand: each [path], but for the states.

    On a ramp a path has touched its barrier with some chance, and a policy treats the two cases
    differently. So each case has a weight: `clear` (1 - chance), and `knocked`.
    """

    x: Tensor  # [path, state]
    discount: Tensor  # from today
    alive: Tensor  # the chance that the contract has not ended by itself
    clear: Tensor  # 1 unless the policy has stopped the untouched case
    knocked: Tensor

    def in_columns(self) -> list[Tensor]:
        """As a loop carries it: XLA vectorises a narrow state only if it is taken apart."""
        x = tf.unstack(self.x, axis=1) if self.x.shape[1] <= _NARROW else [self.x]
        return [*x, *self[1:]]

    @classmethod
    def of(cls, columns: list[Tensor]) -> "Ledger":
        *x, discount, alive, clear, knocked = columns
        whole = x[0] if x[0].shape.rank == 2 else tf.stack(x, axis=1)
        return cls(whole, discount, alive, clear, knocked)


class Block(NamedTuple):
    """All that a block takes beside its first `Ledger`."""

    rows: Tensor  # [BLOCK + 1, column]: the date before the first substep, then each one's
    xi: Tensor  # [BLOCK, noise, path]
    stops: Tensor  # [2, path]: 1 where a right is used on the first date, untouched and touched
    places: Tensor  # [4]: the substeps taken; 1 in the first block; 1 in the last; where it begins


class Booked(NamedTuple):
    """What a block returns. Its cash is that of its first date's exercise, and then the rest."""

    ledger: Ledger  # after it
    values: Tensor  # [2, path]: in today's money
    amounts: Tensor  # [2, path]: in the money of their payment
    going: Tensor  # [BLOCK]: the share of the paths that take each substep
    growth: Tensor  # [path]: see `Bookkeeper._growth`
    shares: Tensor  # [3]: those that exercise on the first date, at maturity, and that touch


@dataclass(frozen=True, eq=False)
class Bookkeeper:
    """A `Ramped` contract in its market, as compiled code sees them."""

    walk: Walk
    x0: Tensor
    columns: tuple[str, ...]  # of the rows
    has_flag: bool
    exercisable_at_end: bool
    bump_shapes: dict[str, tuple[int, ...]]

    def _date(self, rows: Tensor, index: Tensor) -> Terms:
        return dict(zip(self.columns, tf.unstack(tf.gather(rows, index)), strict=True))

    def _chance(self, x: Tensor) -> Tensor:
        """That the barrier has been touched."""
        return x[:, self.walk.size] if self.has_flag else tf.zeros_like(x[:, 0])

    def _cases(self, x: Tensor) -> list[Tensor]:
        """The states if the barrier is untouched, and if it is touched."""
        if not self.has_flag:
            return [x]
        place = tf.range(x.shape[1]) == self.walk.size
        return [tf.where(place, like(flag, x), x) for flag in (0.0, 1.0)]

    def _weights(self, ledger: Ledger) -> tuple[Tensor, Tensor]:
        """Of the two cases, while the contract lives."""
        clear = ledger.clear * (1 - self._chance(ledger.x))
        return ledger.alive * clear, ledger.alive * ledger.knocked

    def _bumps(self, flat: Tensor) -> dict[str, Tensor]:
        if not self.bump_shapes:
            return {}
        parts = tf.split(flat, [math.prod(shape) for shape in self.bump_shapes.values()])
        pairs = zip(self.bump_shapes.items(), parts, strict=True)
        return {name: tf.reshape(part, shape) for (name, shape), part in pairs}

    def _bumped(self, x: Tensor, bumps: dict[str, Tensor]) -> tuple[Walk, Tensor]:
        size, of_market = self.walk.size, {k: v for k, v in bumps.items() if k != "theta"}
        if not of_market:
            return self.walk, x
        market, start = self.walk.market.bumped(x[:, :size], of_market)
        return dataclasses.replace(self.walk, market=market), tf.concat([start, x[:, size:]], 1)

    def _open(
        self, ledger: Ledger, block: Block, bumps: dict[str, Tensor]
    ) -> tuple[Ledger, Tensor, Tensor]:
        """The ledger after the first date's decision, the weight that stops, and what it is paid.

        The first block takes `ledger.x` as a shift of x0.
        """
        date, first = self._date(block.rows, 0), block.places[1] > 0
        walk, start = self._bumped(self.x0 + ledger.x, bumps)
        x = tf.where(first, walk.observe(date, start)[0], ledger.x)
        ledger = ledger._replace(x=x, knocked=tf.where(first, self._chance(x), ledger.knocked))
        stopping = tf.add(*map(tf.multiply, self._weights(ledger), tf.unstack(block.stops)))
        ledger = ledger._replace(
            clear=ledger.clear * (1 - block.stops[0]), knocked=ledger.knocked * (1 - block.stops[1])
        )
        return ledger, stopping, stopping * walk.amount("exercise_value", date, x)

    def _step(
        self, ledger: Ledger, block: Block, index: Tensor, bumps: dict[str, Tensor]
    ) -> tuple[Ledger, Tensor]:
        """The ledger after a substep, and the cash of its date, valued on that date."""
        date, (walk, _) = self._date(block.rows, index + 1), self._bumped(ledger.x, bumps)
        at: Terms = {name: date[name] for name in ("t", "h", "spread") if name in date}
        if "theta" in bumps:
            at["t"] += bumps["theta"] * date["start's ageing"]
            at["h"] += bumps["theta"] * (date["ageing"] - date["start's ageing"])
        x, outcome, discount = walk.advance(at, date, ledger.x, tf.transpose(block.xi[index]))
        going = tf.add(*self._weights(ledger))
        after = Ledger(
            x=x,
            discount=ledger.discount * discount,
            alive=ledger.alive if outcome.ends is None else ledger.alive * (1 - outcome.ends),
            clear=ledger.clear,
            knocked=ledger.knocked + ledger.clear * (self._chance(x) - self._chance(ledger.x)),
        )
        return after, going * (0.0 if outcome.cash is None else outcome.cash)

    def _growth(self, ledger: Ledger, block: Block, index: Tensor) -> Tensor:
        """A price's move in a substep, over its mean. It is 1 unless prices can run away.

        Its product along a path has a mean of 1, and the tail of the price at the end.
        """
        if self.walk.runaway is None:
            return tf.ones_like(ledger.alive)
        date, x = self._date(block.rows, index + 1), self.walk.market_state(ledger.x)
        xi = tf.transpose(block.xi[index])
        moves = self.walk.market.innovation(date["t"], date["h"], x, xi)
        return 1 + tf.math.divide_no_nan(moves[:, 0], x[:, 0])

    def _close(self, ledger: Ledger, block: Block, bumps: dict[str, Tensor]) -> Tensor:
        """What maturity pays, valued then; 0 unless the block is the last."""
        date, (walk, _) = self._date(block.rows, block.places[0]), self._bumped(ledger.x, bumps)
        pairs = zip(self._weights(ledger), self._cases(ledger.x), strict=False)
        paid = tf.add_n([w * walk.final_amount(date, x, self.exercisable_at_end) for w, x in pairs])
        return tf.where(block.places[2] > 0, paid, like(0.0, paid))

    def forward(self, ledger: Ledger, block: Block) -> Booked:
        def both(cash: Tensor, now: Ledger, index: Tensor) -> list[Tensor]:
            late = self.walk.until_paid(self._date(block.rows, index), now.x[:1])
            return [cash * now.discount, cash / late]

        def body(index: Tensor, columns: Nest, sums: Nest, going: Tensor, growth: Tensor) -> Nest:
            now = Ledger.of(columns)
            after, cash = self._step(now, block, index, {})
            touches = now.alive * (after.knocked - now.knocked)
            sums = list(map(tf.add, sums, [*both(cash, after, index + 1), touches]))
            share = tf.reduce_mean(tf.add(*self._weights(now)))
            going = tf.where(tf.range(BLOCK) == index, share, going)
            growth *= self._growth(now, block, index)
            return index + 1, after.in_columns(), sums, going, growth

        count, (opened, stopping, exercised) = block.places[0], self._open(ledger, block, {})
        start = (
            0,
            opened.in_columns(),
            [tf.zeros_like(exercised)] * 3,
            tf.zeros([BLOCK], exercised.dtype),
            tf.ones_like(exercised),
        )
        _, columns, (*sums, touches), going, growth = tf.while_loop(
            lambda i, *_: i < count, body, start
        )
        last = Ledger.of(columns)
        sums = list(map(tf.add, sums, both(self._close(last, block, {}), last, count)))
        values, amounts = map(tf.stack, zip(both(exercised, opened, 0), sums, strict=True))
        shares = stopping, self._exercised_at_end(last, block), touches
        return Booked(
            last, values, amounts, going, growth, tf.stack(list(map(tf.reduce_mean, shares)))
        )

    def _exercised_at_end(self, ledger: Ledger, block: Block) -> Tensor:
        if not self.exercisable_at_end:
            return tf.zeros_like(ledger.alive)
        date = self._date(block.rows, block.places[0])
        amounts = (self.walk.amount(k, date, ledger.x) for k in ("exercise_value", "redemption"))
        return ledger.alive * like((block.places[2] > 0) & self.walk.prefers(*amounts), ledger.x)

    def backward(self, ledger: Ledger, block: Block, later: Ledger) -> tuple[Ledger, Tensor]:
        """The derivatives of all cash from this block on: in its first `ledger`, and in the bumps.

        `later` holds those in its last. The block is walked again, and then each substep from
        where it began, which is faster than keeping all that it worked out.
        """
        flat = tf.zeros([sum(map(math.prod, self.bump_shapes.values()))], ledger.x.dtype)

        def through(stage: Nest, start: list[Tensor], slopes: list[Tensor]) -> Nest:
            """`stage` gives the next ledger, and cash that is valued on that one's date."""
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch([start, flat])
                after, cash = stage(Ledger.of(start), self._bumps(flat))
                outputs = [*map(tf.identity, after.in_columns()), cash * after.discount]
            sources, weights = [*start, flat], [*slopes, tf.ones_like(cash)]
            found = tape.gradient(outputs, sources, weights, unconnected_gradients="zero")
            *slopes, more = (
                tf.ensure_shape(tf.convert_to_tensor(slope), source.shape)
                for slope, source in zip(found, sources, strict=True)
            )
            return slopes, more

        def record(index: Tensor, now: list[Tensor], kept: Nest) -> Nest:
            kept = [array.write(index, each) for array, each in zip(kept, now, strict=True)]
            return index + 1, self._step(Ledger.of(now), block, index, {})[0].in_columns(), kept

        count, opened = block.places[0], self._open(ledger, block, {})[0].in_columns()
        arrays = [tf.TensorArray(x.dtype, BLOCK, element_shape=x.shape) for x in opened]
        _, last, arrays = tf.while_loop(
            lambda index, *_: index < count, record, (0, opened, arrays), maximum_iterations=BLOCK
        )
        before = [array.stack() for array in arrays]

        def back(index: Tensor, slopes: list[Tensor], total: Tensor) -> Nest:
            start = [column[index] for column in before]
            slopes, more = through(lambda now, b: self._step(now, block, index, b), start, slopes)
            return index - 1, slopes, total + more

        closed = through(lambda now, b: (now, self._close(now, block, b)), last, later.in_columns())
        _, slopes, total = tf.while_loop(lambda index, *_: index >= 0, back, (count - 1, *closed))
        slopes, more = through(
            lambda now, b: self._open(now, block, b)[::2], ledger.in_columns(), slopes
        )
        return Ledger.of(slopes), total + more
