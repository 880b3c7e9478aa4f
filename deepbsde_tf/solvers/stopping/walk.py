"""A market and a contract, taken through the substeps of each period.

One substep is plain `arithmetic`, of which the kernel's programs are records. TensorFlow runs the
same lines in a loop of its own, for a user's classes and for the paper's methods.
"""

import enum
import operator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import last_sum, like, row_max
from deepbsde_tf.core.backend import Array, Tensor, graph, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.problem import Detail, Paths
from deepbsde_tf.core.timeline import BARRIER_SHIFT
from deepbsde_tf.solvers.stopping.claim import Claim, Outcome, Terms, column
from deepbsde_tf.solvers.stopping.dynamics import Dynamics

_FAR = 1e3
Tally = dict[str, Tensor]


class Start(enum.Enum):
    """Where paths begin."""

    TODAY = enum.auto()
    DISPERSED = enum.auto()  # every other one away from x0, for subnetwork 0 to know states near it
    GIVEN = enum.auto()  # each period at a state of its own


class Layout(NamedTuple):
    """How substeps make up periods."""

    periods: int
    period: Tensor  # [substep]: the index of its period


@dataclass(frozen=True, eq=False)
class Walk:
    """The state is the market's state and then the contract's memory: [row, state]."""

    dynamics: Dynamics
    claim: Claim
    size: int  # of the market's state
    assets: int
    runaway: Tensor  # the market's `runaway_price`, or None

    def own_state(self, state: Tensor) -> Tensor:
        return state if state.shape[1] == self.size else state[:, : self.size]

    def seen(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The prices and the memory, as a contract's hooks take them."""
        prices = state if state.shape[1] == self.assets else state[:, : self.assets]
        return prices, state[:, self.size :]

    def amount(self, hook: str, date: Terms, state: Tensor) -> Tensor:
        """One of the contract's amounts, by the name of its hook: [row]."""
        amount = column(hook, getattr(self.claim, hook)(date, *self.seen(state)), state)
        return amount if hook == "moneyness" else amount * self.until_paid(date, state)

    def until_paid(self, date: Terms, state: Tensor) -> Tensor:
        """The value on a date of a unit that is decided then, and paid after the delay: [row]."""
        if "delay" not in date:
            return date.get("until paid", 1.0)
        t, delay = (ops.by_row(date[name]) for name in ("time", "delay"))
        discount = self.dynamics.discount(t, delay, self.own_state(state))
        return column("discount", discount, state) * date["delay credit"]

    def prefers(self, one: Tensor, other: Tensor) -> Tensor:
        """Whether the owner of the right would rather have the holder get `one`."""
        return one < other if self.claim.issuer_decides else one > other

    def final_amount(self, date: Terms, state: Tensor, exercisable: bool) -> Tensor:
        """The redemption, or the exercise value if its owner prefers that: [row]."""
        redeemed = self.amount("redemption", date, state)
        if not exercisable:
            return redeemed
        exercised = self.amount("exercise_value", date, state)
        if self.claim.is_game:
            redeemed = ops.minimum(redeemed, self.amount("call_value", date, state))
        return ops.where(self.prefers(exercised, redeemed), exercised, redeemed)

    def final_amounts(
        self, date: Terms, state: Tensor, exercisable: bool, obliged: Array
    ) -> Tensor:
        """[row, right or 1]: the same, or the exercise value where a right is `obliged`."""
        free = self.final_amount(date, state, exercisable)[:, None]
        if not obliged.any():
            return free
        exercised = self.amount("exercise_value", date, state)[:, None]
        return free + like(obliged, state) * (exercised - free)

    def volatility(self, t: Tensor, x: Tensor) -> Tensor:
        """s [row, market state] in dX_j = ... dt + s_j (L dW)_j."""
        return like(self.dynamics.local_volatility(t, x), x) * ops.filled(1.0, x)

    def noise_loadings(self, t: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        """sigma^T gradient: [row, market state] -> [row, noise]."""
        return self.dynamics.on_noises(gradient * self.volatility(t, x))

    def dispersed(self, t: Tensor, h: Tensor, x0: Tensor, xi: Tensor, away: Tensor) -> Tensor:
        """x0 [row, state], after a step of the market where the condition `away` [row, 1] holds."""
        moved = self.dynamics.step(t, h, self.own_state(x0), self.parts_of(xi)[0])
        return ops.where(away, ops.concat([moved, x0[:, self.size :]]), x0)

    def observe(self, date: Terms, state: Tensor) -> tuple[Tensor, Outcome]:
        """The state after a date, and the outcome in numbers; nothing unless date["observed"]."""
        prices, memory = self.seen(state)
        outcome = self.claim.observe(date, prices, memory)
        applies = date["observed"] > 0
        if outcome.memory is not None:
            updated = like(outcome.memory, state)
            if ops.is_tensor(updated) and not updated.shape.is_compatible_with(memory.shape):
                raise InputError(
                    f"observe: its memory must have the shape {memory.shape} of the one that it "
                    f"got, not {updated.shape}"
                )
            updated = ops.where(ops.by_row(applies), updated, memory)
            state = ops.concat([self.own_state(state), updated])

        def masked(value: Tensor) -> Tensor:
            if value is None:
                return None
            return ops.where(applies, column("observe", value, state), like(0.0, state))

        cash, ends, touched = map(masked, outcome[1:])
        cash = None if cash is None else cash * self.until_paid(date, state)
        return state, Outcome(None, cash, ends, touched)

    def _motion(
        self, hook: str, date: Terms, t: Tensor, state: Tensor
    ) -> tuple[Tensor, ...] | None:
        """What one of the contract's hooks gives [row], its volatility, and its noise loadings."""
        x, memory = self.own_state(state), self.seen(state)[1]
        found = ops.with_gradient(
            lambda x: getattr(self.claim, hook)(date, x[:, : self.assets], memory), x
        )
        if found is None:
            return None
        loadings = self.noise_loadings(t, x, found[1])
        return found[0], ops.sqrt(last_sum(loadings * loadings) + 1e-24), loadings

    def barrier(self, date: Terms, t: Tensor, state: Tensor) -> tuple[Tensor, Tensor] | None:
        """The distance to a live barrier in standard deviations of a year, [row], and the unit
        vector [row, noise] along which noise leads away from it. Any other is infinitely far.
        """
        motion = self._motion("barrier_distance", date, t, state)
        if motion is None:
            return None
        distance, volatility, loadings = motion
        deviations = ops.where(distance > 0, ops.minimum(distance / volatility, _FAR), _FAR)
        return deviations, loadings / volatility[:, None]

    def barrier_gain(self, date: Terms, at: Tally, state: Tensor, xi: Tensor) -> Tensor | None:
        """phi(u) sqrt(h / left) e, the delta hedge of touching the barrier within the period.

        u is the distance to the barrier in standard deviations of the time `left`, and e is the
        step's standard normal move away from it.
        """
        barrier = self.barrier(date, _step_clock(at)[0], state)
        if barrier is None:
            return None
        shift = 0.0 if self.claim.monitors_continuously else BARRIER_SHIFT
        u = (barrier[0] + shift * ops.sqrt(at["h"])) / ops.sqrt(at["left"])
        return ops.exp(-0.5 * u * u) * ops.sqrt(at["h"] / at["left"]) * last_sum(barrier[1] * xi)

    def below_tail_threshold(self, state: Tensor) -> Tensor:
        """[row]: 0 where a price has run away, and else 1."""
        return like(row_max(self.seen(state)[0]) < like(self.runaway, state), state)

    def tail_hedged(self, date: Terms, state: Tensor, innovation: Tensor) -> Tally:
        """Where a price has run away, the value moves as the moneyness does, or not at all.

        That hedge needs no learning and is renewed in every substep, so it leaves no tail.
        """
        x, memory = self.own_state(state), self.seen(state)[1]

        def gain(x: Tensor) -> Tensor:
            moneyness = self.claim.moneyness(date, x[:, : self.assets], memory)
            return ops.relu(column("moneyness", moneyness, x))

        slope, calm = ops.gradient(gain, x), self.below_tail_threshold(state)
        tail_hedge = (1 - calm) * last_sum(slope * innovation)
        return {"innovation": calm[:, None] * innovation, "tail_hedge": tail_hedge}

    def parts_of(self, xi: Tensor) -> tuple[Tensor, Tensor]:
        """Split a substep's noise into W's normal numbers, and the marks of its jumps or None."""
        if not self.dynamics.jump_noise():
            return xi, None
        return xi[:, : self.size], xi[:, self.size :]

    def _likelihood(self, at: Tally, marks: Tensor) -> Tensor:
        """Weigh jumps for the step's h. That is 1, unless theta has moved h since their draw."""
        h, drawn, rates = at["h"], at["drawn h"], like(self.dynamics.jump_rates(), marks)
        count = marks[:, -2] + marks[:, -1]
        return ops.exp(count * ops.log(h / drawn) - (rates[0] + rates[1]) * (h - drawn))

    def innovation(self, at: Tally, x: Tensor, xi: Tensor) -> Tensor:
        """The unexpected part of the market's step from x, with its jumps: [row, market state]."""
        (t, h), (shocks, marks) = _step_clock(at), self.parts_of(xi)
        if marks is None:
            return self.dynamics.innovation(t, h, x, shocks)
        # The mean of this is x, whatever theta does.
        jumped = self.dynamics.jumped(at["drawn h"], x, marks)
        return jumped - x + self.dynamics.innovation(t, h, jumped, shocks)

    def advance(
        self, at: Tally, date: Terms, state: Tensor, xi: Tensor
    ) -> tuple[Tensor, Outcome, Tensor]:
        """One substep: the next state, what its date brings, and the discount factor [row]."""
        (t, h), x = _step_clock(at), self.own_state(state)
        discount = column("discount", self.dynamics.discount(t, h, x), x)
        if "spread" in at:
            discount *= ops.exp(-at["spread"] * at["h"])
        shocks, marks = self.parts_of(xi)
        if marks is not None:
            x, discount = self.dynamics.jumped(h, x, marks), discount * self._likelihood(at, marks)
        moved = self.dynamics.step(t, h, x, shocks)
        if state.shape[1] > self.size:
            moved = ops.concat([moved, state[:, self.size :]])
        if self.claim.monitors_continuously:
            date = date | {"step": at["h"]}
            if motion := self._motion("monitored", date, t, moved):
                date["barrier shift"] = BARRIER_SHIFT * motion[1] * ops.sqrt(at["h"])
        return *self.observe(date, moved), discount

    def step(self, at: Tally, date: Terms, state: Tensor, xi: Tensor, detail: bool) -> Tally:
        """One substep, tallied as if it were a whole period."""
        moved, outcome, discount = self.advance(at, date, state, xi)
        shocks, marks = self.parts_of(xi)
        tally = {
            "x": moved,
            "discounts": discount,
            "shocks": ops.by_row(at["noise share"]) * shocks,
        }
        if outcome.cash is not None:
            tally["cash"] = discount * outcome.cash
        if outcome.ends is not None:
            tally["discounts"] = discount * (1 - outcome.ends)
        if detail:
            tally["innovation"] = self.innovation(at, self.own_state(state), xi)
            tally |= {
                "barrier_hedge": self.barrier_gain(date, at, state, shocks),
                "touched": outcome.touched,
            }
            tally["due"] = outcome.cash
        if detail and marks is not None:
            rates = like(self.dynamics.jump_rates(), marks)
            tally["arrivals"] = marks[:, -2:] - ops.by_row(at["drawn h"]) * rates
        if detail and self.runaway is not None:
            tally |= self.tail_hedged(date, state, tally["innovation"])
        if detail and outcome.ends is not None:
            tally |= {"survival": 1 - outcome.ends, "lived": at["h"] * ops.filled(1.0, discount)}
            tally["discount"] = discount
        return {name: value for name, value in tally.items() if value is not None}

    def __call__(
        self,
        steps: tuple[Tally, Terms],
        layout: Layout,
        start: Tensor,
        xi: Tensor,
        detail: bool = False,
    ) -> Paths:
        """Walk from `start` [path, state] by xi [substep, path, noise].

        `steps` holds the clock of each substep and the terms of the date that ends it. With
        a `start` [time, path, state], each period begins at its own.
        """
        periods, period = layout.periods, tf.cast(layout.period, tf.int32)
        restarts, has_substeps = start.shape.rank == 3, xi.shape[0] > periods
        first = start[0] if restarts else start

        def take(index: Tensor, state: Tensor) -> tuple[Tally, Tensor]:
            at, date = tf.nest.map_structure(lambda table: tf.gather(table, index), steps)
            if restarts:
                state = ops.where(at["opens"] > 0, tf.gather(start, period[index]), state)
            shocks, normals = self.parts_of(tf.gather(xi, index))
            if normals is not None:
                shocks = ops.concat([shocks, self.dynamics.drawn_jumps(at["drawn h"], normals)])
            tally = self.step(at, date, state, shocks, detail)
            if not has_substeps:
                del tally["shocks"]
            return tally, at["opens"]

        # A trace that is never run tells what a step tallies.
        signature = tf.TensorSpec([], tf.int32), tf.TensorSpec(first.shape, first.dtype)
        sample, _ = graph(take).get_concrete_function(*signature).structured_outputs
        shapes = {name: value.shape for name, value in sample.items()}

        def body(index: Tensor, so_far: Tally, kept: Tally) -> tuple[Tensor, Tally, Tally]:
            tally, opens = take(index, so_far["x"])
            if has_substeps:
                joined = joined_tally(so_far, tally)
                tally = {k: ops.where(opens > 0, v, joined[k]) for k, v in tally.items()}
            kept = {k: array.write(period[index], tally[k]) for k, array in kept.items()}
            return index + 1, {name: tally[name] for name in so_far}, kept

        so_far = {k: tf.zeros(shape, xi.dtype) for k, shape in shapes.items() if has_substeps}
        kept = {k: tf.TensorArray(xi.dtype, periods, element_shape=s) for k, s in shapes.items()}
        _, _, kept = tf.while_loop(
            lambda index, *_: index < xi.shape[0],
            body,
            (tf.constant(0), so_far | {"x": first}, kept),
            maximum_iterations=xi.shape[0],
        )
        found = {name: array.stack() for name, array in kept.items()}
        x = tf.concat([first[None], found.pop("x")], axis=0)
        brownian = xi[..., : xi.shape[2] - self.dynamics.jump_noise()]
        main = found.pop("shocks", brownian), found.pop("discounts"), found.pop("cash", None)
        return Paths(x, *main, Detail(**found) if detail else Detail())


def _step_clock(at: Tally) -> tuple[Tensor, Tensor]:
    """t and h as a market takes them: a record has one for each of many substeps."""
    t, h = (x[:, None] if isinstance(x, np.ndarray) else x for x in (at["t"], at["h"]))
    return t, h


def joined_tally(before: Tally, step: Tally) -> Tally:
    """The tally of a period so far, followed by one more step."""
    alive = before.get("survival", 1.0)
    rules = {
        "x": lambda a, b: b,
        **dict.fromkeys(("cash", "tail_hedge"), lambda a, b: a + before["discounts"] * b),
        "due": lambda a, b: alive * b,
        "lived": lambda a, b: a + alive * b,
        "touched": lambda a, b: ops.maximum(a, alive * b),
        **dict.fromkeys(("discounts", "survival", "discount"), operator.mul),
        **dict.fromkeys(("shocks", "innovation", "barrier_hedge", "arrivals"), operator.add),
    }
    return {name: rules[name](before[name], value) for name, value in step.items()}
