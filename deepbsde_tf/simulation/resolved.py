"""A market with a contract, as of one day."""

import contextlib
import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from deepbsde_tf._backend import Array, Nest, Tensor, tf
from deepbsde_tf.errors import InputError
from deepbsde_tf.independence import check_paths_apart
from deepbsde_tf.limits import MAX_DATES, MAX_MATURITY, MAX_MEMORY, MAX_RIGHTS, MAX_SUBSTEPS
from deepbsde_tf.markets.market import Market
from deepbsde_tf.options import timeline
from deepbsde_tf.options.contract import Contract, Terms, TermSheet
from deepbsde_tf.reuse.numeric import is_own
from deepbsde_tf.reuse.padding import capacity, lengthened
from deepbsde_tf.simulation.traced import TracedTrade
from deepbsde_tf.simulation.walk import Layout, Walk
from deepbsde_tf.stages import Problem
from deepbsde_tf.stated import Dated
from deepbsde_tf.tensors import like

RANKING, POOLED = "ranking", "pooled"
_LOOKS_A_YEAR, _LOOKS = 96, (48, 960)  # at a continuous barrier, before any refinement
_PERIODS = 12  # enough subnetworks to hedge a term that has substeps and few dates of its own
_FEW_DRAWS, _MANY_DRAWS = 128, 1024  # the first two sizes of padded tables


@dataclass(frozen=True, eq=False)
class ResolvedTrade(Problem):
    """The stated `market` and `option`, and the contract with times in years that they make."""

    market: Market
    option: TermSheet
    feature_choices: dict[str, Array] = field(default_factory=dict)  # `RANKING` or `POOLED`
    for_american: bool = False  # a schedule of an extrapolation, whose price is that of waiting

    def __post_init__(self) -> None:
        market, option = self.market, self.option
        check_kinds(market, option)
        _check_same_day(market, option)
        object.__setattr__(self, "option", option.aligned(market))
        _ = self.fixed_times  # dates that do not suit the market are refused now

    @cached_property
    def contract(self) -> Contract:
        return _checked(self.option.on(self.market))

    @cached_property
    def x0(self) -> Array:
        """The market's state, then the contract's memory."""
        return np.append(np.asarray(self.market.x0, float), np.asarray(self.contract.memory, float))

    @property
    def size(self) -> int:
        """Of the market's state."""
        return int(np.size(self.market.x0))

    @property
    def assets(self) -> int:
        return self.market.asset_count()

    @property
    def noise_dim(self) -> int:
        loadings = self.market.loadings()
        return self.size if loadings is None else int(loadings.shape[1])

    @property
    def linear(self) -> bool:
        return self.market.funding_spread() == 0

    @property
    def convexity(self) -> str | None:
        """Of the driver in (y, z), if that is known. The cost of borrowing is convex."""
        return "convex"

    @property
    def log_linear(self) -> bool:
        return self.market.is_lognormal() and self.contract.is_log_linear()

    @property
    def never_negative(self) -> bool:
        return bool(self.contract.never_negative)

    @property
    def own_code(self) -> bool:
        parts = (self.market, self.contract)
        return any(part.runs_own_code() for part in parts) or any(
            map(is_own, self.contract.parts())
        )

    @property
    def can_be_swept(self) -> bool:
        """Whether a `Sweep` gives its cash and its Greeks. A user's code may jump anywhere."""
        return self.linear and not self.own_code and self.contract.ramped() is not None

    @property
    def rights(self) -> int:
        return max(min(int(self.contract.rights), len(self.dates)), 1)

    @property
    def walk(self) -> Walk:
        runaway = self.market.runaway_price(self.maturity)
        runaway = None if runaway is None else float(runaway)
        return Walk(self.market, self.contract, self.size, self.assets, runaway)

    def bump_shapes(self) -> dict[str, tuple[int, ...]]:
        """The first-order Greeks beyond delta, with their shapes."""
        return {**self.market.bump_shapes(), "theta": ()}

    def check_own_code(self, dtype: str) -> None:
        if not self.own_code:
            return
        walk, t = self.walk, tf.constant(0.4 * self.maturity, dtype)
        last = self.terms_on(np.array([self.maturity]))
        date = {name: tf.constant(values[0], dtype) for name, values in last.items()}

        def market(state: Tensor) -> Nest:
            x = walk.market_state(state)
            xi = tf.fill([x.shape[0], self.noise_dim], like(0.5, x))
            return self.market.step(t, 0.1 * t, x, xi), self.market.discount(t, 0.1 * t, x)

        def contract(state: Tensor) -> Nest:
            amounts = [walk.amount(hook, date, state) for hook in ("exercise_value", "redemption")]
            return walk.observe(date, state), amounts

        check_paths_apart("market", market, self.x0, dtype)
        check_paths_apart(
            "contract" if is_own(self.contract) else "payoff", contract, self.x0, dtype
        )

    def caveats(self) -> list[str]:
        return [*self.contract.caveats(), *self.market.caveats()]

    def with_feature_choices(self, weights: dict[str, Array]) -> Self:
        """With the choices that stand among a run's `weights`."""
        choices = {name: weights[name] for name in (RANKING, POOLED) if name in weights}
        return dataclasses.replace(self, feature_choices=choices)

    def stepped(self, euler: bool) -> Self:
        return dataclasses.replace(self, market=self.market.with_euler_steps()) if euler else self

    # Dates

    @property
    def maturity(self) -> float:
        return float(self.contract.maturity)

    @cached_property
    def dates(self) -> Array:
        """Of exercise."""
        return timeline.merged([], self.contract.exercise_dates)

    @cached_property
    def observed(self) -> Array:
        """The dates on which the contract looks at the prices."""
        return timeline.merged([], [*self.contract.payment_dates, *self.contract.watch_dates])

    @cached_property
    def key_dates(self) -> Array:
        """Of decision or payment."""
        return timeline.merged([self.maturity], [*self.dates, *self.contract.payment_dates])

    @cached_property
    def fixed_times(self) -> Array:
        """The times that every grid holds."""
        return timeline.merged(self.market.fixed_times(self.key_dates), [0.0])

    @property
    def observed_today(self) -> bool:
        return bool(len(self.observed) and self.observed[0] <= timeline.SAME_TIME)

    @property
    def has_choice(self) -> bool:
        """Whether someone decides anything before maturity."""
        return bool(np.any(self.dates < self.maturity - timeline.SAME_TIME))

    @property
    def quiet_time(self) -> float:
        """How long it is until the first date of the contract or event of the market."""
        events = np.concatenate([self.fixed_times, self.observed, self.market.event_times()])
        return float(events[events > timeline.SAME_TIME].min())

    def terms_on(self, times: Array) -> dict[str, Array]:
        contract = self.contract
        observed = timeline.among(times, self.observed) | (
            contract.monitors_continuously & (times > 0)
        )
        terms = {"time": times, "observed": observed, **contract.terms(times)}
        if (delays := contract.payment_delays(times)) is not None:
            spreads = [contract.spread_integral(each) for each in (times, times + delays)]
            early, late = (0.0 if each is None else each for each in spreads)
            terms |= {"delay": delays, "delay credit": np.exp(early - late)}
        return {k: np.broadcast_to(np.asarray(v, float), times.shape) for k, v in terms.items()}

    # The grid

    def default_steps(self) -> int:
        """How many subnetworks serve the substeps of the model and of the contract."""
        return min(max(self.default_model_steps(), len(self.observed)), _PERIODS)

    def default_model_steps(self) -> int:
        steps = self.market.default_steps(self.maturity)
        if self.contract.monitors_continuously:
            return max(steps, int(np.clip(_LOOKS_A_YEAR * self.maturity, *_LOOKS)))
        return steps

    @property
    def is_stepped_exactly(self) -> bool:
        return self.market.exact and not self.contract.monitors_continuously

    def grid(self, steps: int) -> Array:
        return timeline.with_steps(self.fixed_times, steps)

    def exercisable(self, times: Array) -> Array:
        return timeline.among(times, self.dates)

    def with_substeps(self, times: Array, model_steps: int) -> Array:
        events = np.append(self.observed, self.market.event_times())
        fine = timeline.with_substeps(times, events, model_steps)
        if len(fine) - 1 > MAX_SUBSTEPS:
            raise InputError(
                f"steps: the trade needs {len(fine) - 1} substeps, above the limit of "
                f"{MAX_SUBSTEPS}; use fewer substeps or watch fewer dates"
            )
        return fine

    def template(self, times: Array, fine: Array, dtype: str) -> TracedTrade:
        lengths, left = np.diff(times), self.maturity - times[:-1]
        # From each grid time to the next, and to maturity; at maturity, as just before.
        horizons = {"period": np.append(lengths, lengths[-1]), "left": np.append(left, left[-1])}
        loadings, traits, units = (
            self.market.loadings(),
            self.market.traits(),
            self.contract.units(),
        )
        clock = timeline.clock(times, fine)
        if (spread := self.contract.spread_integral(fine)) is not None:
            clock["spread"] = np.diff(spread) / clock["h"]
        return TracedTrade(
            x0=self.x0,
            starts=times[:-1],
            lengths=lengths,
            exercisable=self.exercisable(times),
            draws=len(fine) - 1,
            state_dim=len(self.x0),
            noise_dim=self.noise_dim,
            linear=self.linear,
            never_negative=self.never_negative,
            concave=self.convexity == "concave",
            walk=self.walk,
            rights=self.rights,
            observed_today=self.observed_today,
            layout=Layout(len(lengths), timeline.periods_of(times, fine), len(fine) - 1),
            clock=clock,
            step_terms=self.terms_on(fine[1:]),
            grid_terms=self.terms_on(times) | horizons,
            ageing=np.maximum(1 - fine / self.quiet_time, 0),
            bump_shapes=self.bump_shapes(),
            funding_spread=float(self.market.funding_spread()),
            inverse_loadings=None if loadings is None else np.linalg.pinv(loadings, rcond=1e-6),
            summarised=bool(self.contract.summarises(self.market)),
            pooled=POOLED in self.feature_choices,
            pairs_differ=_pairs_differ(loadings),
            traits=None if traits is None else np.asarray(traits, float),
            units=None if units is None else np.asarray(units, float),
            learned_ranking=self.feature_choices.get(RANKING),
        )

    def padded_template(
        self, times: Array, fine: Array, dtype: str, least: int = _FEW_DRAWS
    ) -> TracedTrade:
        """How many substeps there are, in which periods, and the dates of exercise are inputs."""
        plain, count = self.template(times, fine, dtype), len(fine) - 1
        draws = least if count < least else capacity(count + 1, _MANY_DRAWS)
        clock, terms = (
            {name: lengthened(values, draws) for name, values in table.items()}
            for table in (plain.clock, plain.step_terms)
        )
        period = lengthened(plain.layout.period, draws).astype(float)
        between = [self.has_choice] * (plain.steps - 1)
        return dataclasses.replace(
            plain,
            exercisable=np.array([False, *between, plain.exercisable[-1]]),
            draws=draws,
            walk=dataclasses.replace(plain.walk, market=self.market.padded()),
            layout=Layout(plain.steps, period, float(count)),
            clock=clock,
            step_terms=terms,
            ageing=lengthened(plain.ageing, draws + 1),
        )

    # Today

    def todays_terms(self, dtype: str) -> Terms:
        return {k: tf.constant(v[0], dtype) for k, v in self.terms_on(np.zeros(1)).items()}

    def volatilities(self, dtype: str) -> Array:
        """Today's, of each asset, in its own money: [asset]."""
        x0 = tf.constant(self.x0[None, : self.size], dtype)
        return np.abs(
            self.walk.volatility(like(0.0, x0), x0).numpy()[0, : self.assets], dtype=float
        )

    def move_to_barrier(self, dtype: str) -> float | None:
        """By what share all prices must move to reach a barrier that still matters, if any.

        It is negative if they are beyond one that is not looked at today.
        """
        x = tf.constant(self.x0[None], dtype)
        date = self.todays_terms(dtype)
        prices, memory = self.walk.seen(x)
        with tf.GradientTape() as tape:
            tape.watch(prices)
            distance = self.contract.barrier_distance(date, prices, memory)
        if distance is None:
            return None
        pace = abs(np.sum(tape.gradient(distance, prices, unconnected_gradients="zero") * prices))
        return float(distance[0] / pace) if pace else None

    def underlying_volatility(self, dtype: str) -> float:
        """About how fast a note's underlying moves today, as a share of itself."""
        ramped, loadings = self.contract.ramped(), self.market.loadings()
        shares = self.volatilities(dtype) / np.maximum(np.abs(self.x0[: self.assets]), 1e-30)
        if ramped is None or ramped.weights is None:
            return float(shares.mean())
        moves = ramped.weights * shares
        return float(np.linalg.norm(moves if loadings is None else moves @ loadings[: self.assets]))

    def today(self, dtype: str, states: Array | None = None) -> tuple[Array, Array, Array]:
        """For states [row, state], x0 by default: the amount if the contract were exercised or
        redeemed at once, its gradient [row, asset], and whether it has ended by itself.
        """
        # A user's code may hold constants of the run's precision.
        dtype = dtype if self.own_code else "float64"
        x = tf.constant(self.x0[None] if states is None else states, dtype)
        date = self.todays_terms(dtype)
        with tf.GradientTape() as tape:
            tape.watch(x)
            state, outcome = self.walk.observe(date, x)
            if self.maturity == 0:
                amount = self.walk.final_amount(date, state, len(self.dates) > 0)
            else:
                amount = self.walk.amount("exercise_value", date, state)
        slope = tape.gradient(amount, x, unconnected_gradients="zero").numpy()[:, : self.assets]
        ended = np.zeros(len(slope), bool) if outcome.ends is None else outcome.ends.numpy() > 0
        return amount.numpy().astype(float), slope.astype(float), ended


def _pairs_differ(loadings: Array | None) -> bool:
    if loadings is None or len(loadings) < 3:
        return False
    matrix = loadings @ loadings.T
    return bool(np.ptp(matrix[np.triu_indices(len(matrix), 1)]) > 1e-6)


def check_kinds(market: object, option: object) -> None:
    if not isinstance(market, Market):
        raise InputError(f"market: must be a market such as BlackScholes (got {market!r})")
    if not isinstance(option, TermSheet):
        raise InputError(f"option: must be an Option, a Note or a Contract (got {option!r})")


def _check_same_day(market: Market, option: TermSheet) -> None:
    days = [getattr(part, "valuation_date", None) for part in (market, option)]
    if None in days or days[0] == days[1]:
        return
    with contextlib.suppress(InputError):
        if isinstance(market, Dated) and market.replace(valuation_date=days[1]) == market:
            return  # nothing in the market depends on its day
    raise InputError(
        f"valuation_date: is {days[0]} in the market, and {days[1]} in the contract; give both "
        "the same day, as with replace(valuation_date=...)"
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
    for name, limit in (most | {"watch_dates": MAX_SUBSTEPS}).items():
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
