"""A market with an option is an equation."""

import copy
import heapq
from collections.abc import Hashable

import numpy as np

from deepbsde_tf._backend import Array, Tensor, like, tf
from deepbsde_tf.equations.problem import Problem
from deepbsde_tf.errors import InputError
from deepbsde_tf.markets import Market
from deepbsde_tf.options.option import Option
from deepbsde_tf.options.payoffs import StruckPayoff
from deepbsde_tf.parameters import Parameters


class OptionProblem(Problem):
    """g is the payoff and f = -r y, plus the cost of borrowing where that has its own rate."""

    def __init__(self, market: Market, option: Option) -> None:
        if not isinstance(market, Market):
            raise InputError(f"market: must be a market such as BlackScholes (got {market!r})")
        if not isinstance(option, Option):
            raise InputError(f"option: must be an Option (got {option!r})")
        self.market, self.option = market, option
        self.contract = option.payoff.on(market)
        self.x0 = np.atleast_1d(np.asarray(market.x0, dtype=float))
        self.maturity = option.maturity
        self.assets = market.asset_count()
        self.dates = option.dates
        self.fixed_times = np.union1d([0.0], market.fixed_times(self.dates))
        self.linear = market.funding_spread() == 0

    @property
    def noise_dim(self) -> int:
        loadings = self.market.loadings()
        return len(self.x0) if loadings is None else loadings.shape[1]

    @property
    def strike(self) -> float:
        """The strike of a built-in payoff; 0 for a user's own, which ignores it."""
        return self.contract.strike if isinstance(self.contract, StruckPayoff) else 0.0

    def traced(self, *, market: Market | None = None, strike: Tensor = None) -> "OptionProblem":
        """A copy with tensors for parameters, to differentiate or to change without compiling."""
        twin = copy.copy(self)
        twin.market = market or self.market
        if strike is not None and isinstance(self.contract, StruckPayoff):
            twin.contract = self.contract.model_copy(update={"strike": strike})
        return twin

    def grid(self, steps: int) -> Array:
        """The fixed times, with the longest steps between them split until there are `steps`."""
        lengths = np.diff(self.fixed_times)
        parts = np.ones(len(lengths), dtype=int)
        longest = [(-round(length, 12), index) for index, length in enumerate(lengths)]
        heapq.heapify(longest)
        for _ in range(steps - len(lengths) if longest else 0):
            index = longest[0][1]
            parts[index] += 1
            heapq.heapreplace(longest, (-round(lengths[index] / parts[index], 12), index))
        pieces = zip(self.fixed_times[:-1], lengths, parts, strict=True)
        starts = [start + length * np.arange(count) / count for start, length, count in pieces]
        return np.concatenate([*starts, [self.maturity]])

    def exercisable(self, times: Array) -> Array:
        return np.isin(times, self.dates)

    def caveats(self) -> list[str]:
        return [*self.option._notes, *self.market.caveats()]

    def step(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        return self.market.step(t, h, x, xi)

    def discount(self, t: Tensor, h: Tensor, x: Tensor) -> Tensor:
        """One step's discount factor: [row, 1]."""
        return like(self.market.discount(t, h, x), x) * tf.ones_like(x[:, :1])

    def driver_step(self, t: Tensor, h: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """-r h y + (R - r) h (stock held - y)^+."""
        interest = (self.discount(t, h, x) - 1) * y
        if self.linear:
            return interest
        stock = tf.reduce_sum(self.gradient(t, x, z) * x[:, None], axis=2)
        return interest + self.market.funding_spread() * h * tf.nn.relu(stock - y)

    def intrinsic(self, t: Tensor, x: Tensor) -> Tensor:
        """The gain from exercise before its floor at zero: [row]."""
        gain = self.contract.intrinsic(t * tf.ones_like(x[:, :1]), x[:, : self.assets])
        gain = like(gain, x)
        gain = gain[:, 0] if gain.shape.rank == 2 and gain.shape[1] == 1 else gain
        if not gain.shape.is_compatible_with(x.shape[:1]):
            raise InputError(
                f"payoff: must return one number for each row of x, but for shape "
                f"{x.shape} it returned {gain.shape}"
            )
        return gain

    def intrinsic_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The intrinsic value [row] and its gradient [row, state]."""
        with tf.GradientTape() as tape:
            tape.watch(x)
            gain = self.intrinsic(t, x)
        return gain, tape.gradient(gain, x, unconnected_gradients="zero")

    def payoff(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.nn.relu(self.intrinsic(t, x))[:, None]

    def gradient(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        loadings = self.market.loadings()
        if loadings is not None:
            z = tf.tensordot(z, like(np.linalg.pinv(loadings, rcond=1e-6), z), axes=1)
        volatility = like(self.market.local_volatility(t, x), x) * tf.ones_like(x)
        return tf.math.divide_no_nan(z, volatility[:, None])

    def exposure(self, t: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        """sigma^T gradient: [row, state] -> [row, noise]."""
        scaled = gradient * like(self.market.local_volatility(t, x), x)
        loadings = self.market.loadings()
        return scaled if loadings is None else scaled @ like(loadings, x)

    def today(self) -> tuple[float, Array]:
        """What exercise at once pays, and its delta [asset]."""
        gain, slope = (value.numpy()[0] for value in self._at_start(self.x0[None]))
        return max(float(gain), 0.0), slope[: self.assets].astype(float) * (gain > 0)

    def todays_gamma(self) -> Array:
        """The second derivative [asset, asset] of what exercise at once pays."""
        bumps = np.diag(1e-3 * np.abs(self.x0) + 1e-9)[: self.assets]
        up, down = (self._at_start(self.x0 + side * bumps)[1].numpy() for side in (1, -1))
        curvature = (up - down)[:, : self.assets] / (2 * np.diag(bumps)[:, None])
        return curvature * (self.today()[0] > 0)

    def _at_start(self, states: Array) -> tuple[Tensor, Tensor]:
        # A user's payoff may hold constants of the run's precision.
        x = tf.constant(states, "float64" if self.built_in else self.dtype)
        return self.intrinsic_gradient(like(0.0, x), x)

    def shape(self) -> Hashable:
        """Equal for two trades that differ in their spots and strike alone."""
        if not (isinstance(self.market, Parameters) and isinstance(self.contract, StruckPayoff)):
            return object()
        fields = [*self.market, *self.contract]
        fixed = tuple(field for field in fields if field[0] not in ("spot", "strike", "names"))
        return type(self.market), type(self.contract), fixed, tuple(self.dates)

    @property
    def log_linear(self) -> bool:
        """Whether the value depends on the state through a sum of its logarithms."""
        return self.market.lognormal and self.contract.is_log_linear()

    @property
    def built_in(self) -> bool:
        return isinstance(self.contract, StruckPayoff)
