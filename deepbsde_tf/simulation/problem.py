"""A market with a contract is a problem."""

import copy
from collections.abc import Hashable
from functools import cached_property
from typing import Any, Self

import numpy as np

from deepbsde_tf._backend import Array, Tensor, at_steps, by_time, like, rows, tf
from deepbsde_tf.errors import InputError
from deepbsde_tf.limits import MAX_DATES, MAX_MATURITY, MAX_MEMORY, MAX_RIGHTS, MAX_SMALL_STEPS
from deepbsde_tf.markets import Market
from deepbsde_tf.numeric import Numbers, is_own, numbers_of
from deepbsde_tf.options import timeline
from deepbsde_tf.options.contract import Contract, Terms, TermSheet, column
from deepbsde_tf.problem import Paths, Problem
from deepbsde_tf.simulation.walk import Walk

RANKING, POOLED = "ranking", "pooled"
_NUMBERS = ("spread", "traits", "runaway", "units", "learned_ranking")
_PERIODS = 12  # enough subnetworks to hedge a term that has small steps and few dates of its own


class OptionProblem(Problem):
    """f = 0, unless borrowing has its own rate. The state is the market's, then the memory."""

    def __init__(self, market: Market, option: TermSheet) -> None:
        if not isinstance(market, Market):
            raise InputError(f"market: must be a market such as BlackScholes (got {market!r})")
        if not isinstance(option, TermSheet):
            raise InputError(f"option: must be an Option, a Note or a Contract (got {option!r})")
        _check_same_day(market, option)
        self.market, self.option = market, option.aligned(market)
        self.contract = contract = _checked(self.option.on(market))
        start = np.atleast_1d(np.asarray(market.x0, dtype=float))
        self.size, self.assets = len(start), market.asset_count()
        self.x0 = np.append(start, np.asarray(contract.memory, float))
        self.maturity = float(contract.maturity)
        self.dates = timeline.merged([], contract.exercise_dates)
        self.observed = timeline.merged([], [*contract.payment_dates, *contract.watch_dates])
        self.key_dates = timeline.merged([self.maturity], [*self.dates, *contract.payment_dates])
        self.fixed_times = timeline.merged(market.fixed_times(self.key_dates), [0.0])
        self.spread = market.funding_spread()
        self.linear = self.spread == 0
        self.never_negative = contract.never_negative
        self.log_linear = market.is_lognormal() and contract.is_log_linear()
        self.own_code = any(map(is_own, [market, *contract.parts()]))
        self.rights = max(min(int(contract.rights), len(self.dates)), 1)
        self.traits, self.runaway = market.traits(), market.runaway_price(self.maturity)
        self.units = None if contract.units() is None else np.asarray(contract.units(), float)
        self.view_choices: dict[str, Array] = {}
        self.learned_ranking: Any = None  # [asset]: a price times this is its score
        self.pooled = False  # the networks see no single asset
        self._loadings = market.loadings()

    @property
    def noise_dim(self) -> int:
        return self.size if self._loadings is None else self._loadings.shape[1]

    @cached_property
    def pairs_differ(self) -> bool:
        """Whether the correlation is not the same for all pairs."""
        if self._loadings is None or self.size < 3:
            return False
        matrix = self._loadings @ self._loadings.T
        return bool(np.ptp(matrix[np.triu_indices(self.size, 1)]) > 1e-6)

    @property
    def has_choice(self) -> bool:
        """Whether someone decides anything before maturity."""
        return bool(np.any(self.dates < self.maturity - timeline.SAME_TIME))

    def caveats(self) -> list[str]:
        return [*self.contract.caveats(), *self.market.caveats()]

    def viewed_as(self, weights: dict[str, Array]) -> Self:
        """With the choices of view that stand among a run's `weights`."""
        twin = copy.copy(self)
        twin.view_choices = {name: weights[name] for name in (RANKING, POOLED) if name in weights}
        twin.learned_ranking, twin.pooled = weights.get(RANKING), POOLED in weights
        return twin

    # Time

    def default_steps(self) -> int:
        """How many subnetworks serve the small steps of the model and of the contract."""
        return min(max(self.default_model_steps(), len(self.observed)), _PERIODS)

    def default_model_steps(self) -> int:
        return self.market.default_steps(self.maturity)

    def draws_on(self, times: Array, model_steps: int) -> int:
        return self.on_grid(times, model_steps).draws

    def grid(self, steps: int) -> Array:
        return timeline.with_steps(self.fixed_times, steps)

    def exercisable(self, times: Array) -> Array:
        return timeline.among(times, self.dates)

    def stepped(self, euler: bool) -> Self:
        twin = copy.copy(self)
        twin.market = self.market.with_euler_steps() if euler else self.market
        return twin

    def on_grid(self, times: Array, model_steps: int = 0, dtype: str = "float32") -> Self:
        twin = super().on_grid(times, model_steps, dtype)
        events = np.append(self.observed, self.market.event_times())
        twin.fine = timeline.small_steps(times, events, model_steps)
        if twin.draws > MAX_SMALL_STEPS:
            raise InputError(
                f"steps: the trade needs {twin.draws} small steps, above the limit of "
                f"{MAX_SMALL_STEPS}; use fewer substeps or watch fewer dates"
            )
        return twin

    fine: Array  # the grid with its small steps

    @property
    def draws(self) -> int:
        return len(self.fine) - 1

    @property
    def quiet_time(self) -> float:
        """How long it is until the first grid time, date of the contract or event of the market."""
        events = np.concatenate([self.times, self.observed, self.market.event_times()])
        return float(events[events > timeline.SAME_TIME].min())

    def with_halved_steps(self) -> Self:
        twin = copy.copy(self)
        twin.fine = timeline.split(self.fine, np.full(self.draws, 2))
        return twin

    # Numbers

    def terms_on(self, times: Array) -> dict[str, Array]:
        terms = {"time": times, "observed": timeline.among(times, self.observed)}
        terms |= self.contract.terms(times)
        return {k: np.broadcast_to(np.asarray(v, float), times.shape) for k, v in terms.items()}

    def _horizons(self) -> dict[str, Array]:
        """From each grid time to the next, and to maturity; at maturity, as just before."""
        lengths, left = np.diff(self.times), self.maturity - self.times[:-1]
        return {"period": np.append(lengths, lengths[-1]), "left": np.append(left, left[-1])}

    def numbers(self) -> Numbers:
        return super().numbers() | {
            "market": numbers_of(self.market),
            "contract": numbers_of(self.contract),
            "clock": timeline.clock(self.times, self.fine),
            "step_terms": self.terms_on(self.fine[1:]),
            "grid_terms": self.terms_on(self.times) | self._horizons(),
            # How far each small step's ends move as today does, while every date stays fixed.
            "ageing": np.maximum(1 - self.fine / self.quiet_time, 0),
            **{k: getattr(self, k) for k in _NUMBERS},
        }

    clock: dict[str, Tensor]
    step_terms: Terms
    grid_terms: Terms
    ageing: Tensor

    def shape(self) -> Hashable:
        if self.own_code:
            return None
        layout = (self.exercisable(self.times), timeline.periods_of(self.times, self.fine))
        flags = (self.linear, self.rights, self.pairs_differ, self.pooled, self._observed_today)
        parts = (self.market.shape(), self.contract.shape(), self.contract.summarises(self.market))
        return *parts, *flags, *(array.tobytes() for array in layout)

    def bump_shapes(self) -> dict[str, tuple[int, ...]]:
        """The first-order Greeks beyond delta, with their shapes."""
        return {**self.market.bump_shapes(), "theta": ()}

    def bumped(self, x0: Tensor, bumps: dict[str, Tensor]) -> tuple[Self, Tensor]:
        """The problem and its start [path, state], with `bumps` added to their parameters."""
        twin, shapes = copy.copy(self), self.market.bump_shapes()
        if bumps.keys() & shapes.keys():
            given = {name: bump for name, bump in bumps.items() if name in shapes}
            twin.market, start = self.market.bumped(x0[:, : self.size], given)
            x0 = tf.concat([start, x0[:, self.size :]], axis=1)
        if "theta" in bumps:
            later = bumps["theta"] * self.ageing
            t, h = self.clock["t"] + later[:-1], self.clock["h"] + later[1:] - later[:-1]
            twin.clock = self.clock | {"t": t, "h": h}
        return twin, x0

    # Paths

    @property
    def walk(self) -> Walk:
        return Walk(self.market, self.contract, self.size, self.assets, self.runaway)

    @property
    def _observed_today(self) -> bool:
        return bool(len(self.observed)) and self.observed[0] <= timeline.SAME_TIME

    def simulate(self, x0: Tensor, xi: Tensor, detail: bool = False) -> Paths:
        x0 = tf.broadcast_to(x0, [xi.shape[1], x0.shape[1]])
        if self._observed_today:
            x0, _ = self.walk.observe({k: v[0] for k, v in self.grid_terms.items()}, x0)
        return self.redraw(x0, xi, detail)

    def redraw(self, starts: Tensor, xi: Tensor, detail: bool = True) -> Paths:
        """Each period from its own start [time, path, state]; x[i + 1] is where it ends."""
        period = timeline.periods_of(self.times, self.fine)
        return self.walk((self.clock, self.step_terms), period, starts, xi, detail)

    def dated(self, x: Tensor, steps: Tensor = None) -> Terms:
        """The terms [row] for states x [time, path, ...] on the first grid times or at `steps`."""
        ones = tf.ones_like(x[:, :, 0])
        chosen = {k: at_steps(v, steps)[: x.shape[0], None] for k, v in self.grid_terms.items()}
        return {name: rows(values * ones) for name, values in chosen.items()}

    def amount(self, hook: str, date: Terms, state: Tensor) -> Tensor:
        """One of the contract's amounts, by the name of its hook: [row]."""
        return column(hook, getattr(self.contract, hook)(date, *self.walk.seen(state)), state)

    def exercise_values(self, x: Tensor, steps: Tensor = None) -> Tensor:
        return by_time(self.amount("exercise_value", self.dated(x, steps), rows(x)), x.shape[0])

    def terminal(self, x: Tensor) -> Tensor:
        """The redemption, or the exercise value if its owner prefers that."""
        date = {name: values[-1] for name, values in self.grid_terms.items()}
        return self._final(date, x, bool(self.exercisable(self.times)[-1]))[:, None]

    def _final(self, date: Terms, x: Tensor, exercisable: bool) -> Tensor:
        redeemed = self.amount("redemption", date, x)
        if not exercisable:
            return redeemed
        exercised = self.amount("exercise_value", date, x)
        return tf.where(self.prefers(exercised, redeemed), exercised, redeemed)

    def prefers(self, one: Tensor, other: Tensor) -> Tensor:
        """Whether the owner of the right would rather have the holder get `one`."""
        return one < other if self.contract.issuer_decides else one > other

    # Z

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """(R - r) (stock held - y)^+."""
        stock = tf.reduce_sum(self.gradient(t, x, z) * x[:, None, : self.size], axis=2)
        return self.spread * tf.nn.relu(stock - y)

    def gradient(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        if self._loadings is not None:
            z = tf.tensordot(z, like(np.linalg.pinv(self._loadings, rcond=1e-6), z), axes=1)
        volatility = self.walk.volatility(t, self.walk.market_state(x))
        return tf.math.divide_no_nan(z, volatility[:, None])

    def hedge(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        return self.gradient(t, x, z)[:, 0, : self.assets]

    # Today

    def today(self, states: Array | None = None) -> tuple[Array, Array, Array]:
        """For states [row, state], x0 by default: the amount if the contract were exercised or
        redeemed at once, its gradient [row, asset], and whether it has ended by itself.
        """
        # A user's code may hold constants of the run's precision.
        dtype = self.dtype if self.own_code else "float64"
        x = tf.constant(self.x0[None] if states is None else states, dtype)
        date = {name: like(values[0], x) for name, values in self.terms_on(np.zeros(1)).items()}
        with tf.GradientTape() as tape:
            tape.watch(x)
            state, outcome = self.walk.observe(date, x)
            if self.maturity == 0:
                amount = self._final(date, state, len(self.dates) > 0)
            else:
                amount = self.amount("exercise_value", date, state)
        slope = tape.gradient(amount, x, unconnected_gradients="zero").numpy()[:, : self.assets]
        ended = np.zeros(len(slope), bool) if outcome.ends is None else outcome.ends.numpy() > 0
        return amount.numpy().astype(float), slope.astype(float), ended


def _check_same_day(market: Market, option: TermSheet) -> None:
    days = [getattr(part, "valuation_date", None) for part in (market, option)]
    if None not in days and days[0] != days[1]:
        raise InputError(
            f"valuation_date: is {days[0]} in the market, and {days[1]} in the contract; "
            "give the contract as it stands on the market's day"
        )


def _checked(contract: Contract) -> Contract:
    """Refuse the attributes of a user's contract that could only give a wrong price."""
    try:
        maturity = float(contract.maturity)
    except (AttributeError, TypeError, ValueError):
        raise InputError("maturity: a contract needs this attribute, in years") from None
    if not 0 <= maturity <= MAX_MATURITY:
        raise InputError(f"maturity: must be 0 to {MAX_MATURITY:g} years (got {maturity:g})")
    most = {"exercise_dates": MAX_DATES + 1, "payment_dates": MAX_DATES, "memory": MAX_MEMORY}
    for name, limit in (most | {"watch_dates": MAX_SMALL_STEPS}).items():
        try:
            values = np.asarray(getattr(contract, name), float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if values.ndim != 1 or len(values) > limit or not np.isfinite(values).all():
            raise InputError(f"{name}: must be a list of at most {limit} finite numbers")
        outside = values[(values < 0) | (values > maturity + timeline.SAME_TIME)]
        if name != "memory" and len(outside):
            raise InputError(f"{name}: {outside[0]:g} is not between 0 and maturity {maturity:g}")
    if contract.rights not in range(1, MAX_RIGHTS + 1):
        raise InputError(f"rights: must be 1 to {MAX_RIGHTS} (got {contract.rights!r})")
    return contract
