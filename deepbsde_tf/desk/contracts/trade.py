"""A market with a contract, as of one day."""

import contextlib
import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core import timeline
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Array, Nest, Tensor, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.independence import check_paths_apart
from deepbsde_tf.core.limits import MAX_DATES, MAX_MATURITY, MAX_MEMORY, MAX_RIGHTS, MAX_SUBSTEPS
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.core.recorded.values import is_table, lifted
from deepbsde_tf.core.reuse.numeric import is_user_defined
from deepbsde_tf.desk.contracts.contract import Contract, Terms, TermSheet, column
from deepbsde_tf.desk.contracts.scripts.rules import IN_FLOAT64
from deepbsde_tf.desk.kernel.program.stages import carried
from deepbsde_tf.desk.markets import buckets
from deepbsde_tf.desk.markets.market import Market
from deepbsde_tf.desk.schema.doubts import Doubt, doubts_in, notes_in, refuse
from deepbsde_tf.desk.schema.stated import Dated
from deepbsde_tf.solvers.stopping.traced import TracedTrade
from deepbsde_tf.solvers.stopping.walk import Layout, Walk

RANKING, POOLED = "ranking", "pooled"
# Of a continuous barrier, before any refinement.
_OBSERVATIONS_A_YEAR, _OBSERVATIONS = 96, (48, 960)
_DISPERSAL, _LONGEST_DISPERSAL = 0.05, 0.25  # of the term, and years
_CALM = 3e-3  # A price that moves by less over the term is moved by rounding too.
_PERIODS = 12  # enough subnetworks to hedge a term that has substeps and few dates of its own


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
            map(is_user_defined, self.contract.parts())
        )

    @property
    def fits_kernel(self) -> bool:
        """Whether the kernel can make its paths. A user's code is TensorFlow's to run."""
        return self.linear and not self.own_code

    @property
    def rights(self) -> int:
        return max(min(int(self.contract.rights), len(self.dates)), 1)

    @property
    def is_american(self) -> bool:
        return self.option.is_american()

    @property
    def rights_beyond_one(self) -> str | None:
        if self.has_choice and self.contract.issuer_decides:
            return "an issuer's call"
        return "several rights" if self.has_choice and self.rights > 1 else None

    @property
    def is_path_dependent(self) -> bool:
        return len(self.observed) > 0

    @property
    def has_clauses(self) -> bool:
        has_events = len(self.market.event_times()) > 0
        return self.is_path_dependent or has_events or self.contract.issuer_decides

    @property
    def walk(self) -> Walk:
        runaway = self.market.runaway_price(self.maturity)
        runaway = None if runaway is None else float(runaway)
        return Walk(self.market, self.contract, self.size, self.assets, runaway)

    def bump_shapes(self) -> dict[str, tuple[int, ...]]:
        """The first-order Greeks beyond delta, with their shapes."""
        return {**self.market.bump_shapes(), "theta": ()}

    def risk_shapes(self) -> dict[str, tuple[int, ...]]:
        """Those, and the further ones that only the kernel and finite differences give."""
        return self.bump_shapes() | self.market.risk_shapes()

    def bucket_places(self, name: str) -> Array:
        """Which entries of a bucketed Greek can differ from zero."""
        delays = self.contract.payment_delays(self.key_dates)
        reached = buckets.reached(self.maturity + (0.0 if delays is None else delays.max()))
        if name == "rho_buckets":
            return reached
        return np.asarray((self.market.bucket_leverage() > 0) & reached[:, None])

    @property
    def asset_labels(self) -> list[str]:
        """Their names, or else their places from 1."""
        return list(map(str, self.market.asset_names() or range(1, self.assets + 1)))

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
            "contract" if is_user_defined(self.contract) else "payoff", contract, self.x0, dtype
        )

    def caveats(self) -> list[str]:
        return notes_in([*self.contract.caveats(), *self.market.caveats()])

    def doubts(self) -> list[Doubt]:
        """Return what has two readings in the market or the terms."""
        return doubts_in(self.market.caveats(), self.market) + self.doubts_of_terms()

    def doubts_of_terms(self) -> list[Doubt]:
        contract, found = self.contract, doubts_in(self.contract.caveats(), self.option)
        if self.market.lacks_correlation() and not (
            contract.has_ended or contract.reads_one_asset()
        ):
            cause = "is needed for named assets; state it in the market, as 0 if they have none"
            found.append(Doubt("correlation", cause))
        return found

    def refuse_doubts(self) -> None:
        refuse(self.doubts())

    @cached_property
    def needs_float64(self) -> bool:
        """Whether float32 would show in the price: by a script, or as a price hardly moves."""
        contract = self.contract
        if contract.needs_float64 or not self.fits_kernel or not self.maturity:
            return contract.needs_float64
        if self.has_choice and not contract.may_hide_a_tail:
            return False
        moves = self.volatilities("float64") * self.maturity**0.5
        return bool(np.any(moves < _CALM * np.abs(self.x0[: self.assets])))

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
        """The dates on which the contract observes the prices."""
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
    def has_later_choice(self) -> bool:
        """The same, after today."""
        inside = (self.dates > timeline.SAME_TIME) & (
            self.dates < self.maturity - timeline.SAME_TIME
        )
        return bool(inside.any())

    @property
    def quiet_time(self) -> float:
        """How long it is until the first date of the contract or event of the market."""
        events = np.concatenate([self.fixed_times, self.observed, self.market.event_times()])
        return float(events[events > timeline.SAME_TIME].min())

    @property
    def dispersal_time(self) -> float:
        """Of the step that takes a training path's start away from x0."""
        return min(_DISPERSAL * self.maturity, _LONGEST_DISPERSAL)

    def terms_on(self, times: Array) -> dict[str, Array]:
        contract = self.contract
        observed = timeline.among(times, self.observed) | (
            contract.monitors_continuously & (times > 0)
        )
        terms = {"time": times, "observed": observed, **contract.terms(times)}
        if contract.may_hide_a_tail and self.needs_float64:
            terms[IN_FLOAT64] = np.ones(1)
        if (delays := contract.payment_delays(times)) is not None:
            spreads = [contract.spread_integral(each) for each in (times, times + delays)]
            early, late = (0.0 if each is None else each for each in spreads)
            terms |= {"delay": delays, "delay credit": np.exp(early - late)}
        return {k: np.broadcast_to(np.asarray(v, float), times.shape) for k, v in terms.items()}

    def clock_on(self, times: Array, fine: Array) -> dict[str, Array]:
        """Of each substep: `timeline.clock`, with the issuer's spread if there is one."""
        clock = timeline.clock(times, fine)
        if (spread := self.contract.spread_integral(fine)) is not None:
            clock["spread"] = np.diff(spread) / clock["h"]
        return clock

    def ageing_on(self, fine: Array) -> Array:
        """How far each of these times moves as today does, while all dates stay."""
        return np.maximum(1 - fine / self.quiet_time, 0)

    # The grid

    def default_steps(self) -> int:
        """How many subnetworks serve the substeps of the model and of the contract."""
        return min(max(self.default_model_steps(), len(self.observed)), _PERIODS)

    def default_model_steps(self) -> int:
        steps = self.market.default_steps(self.maturity)
        if self.contract.monitors_continuously:
            return max(steps, int(np.clip(_OBSERVATIONS_A_YEAR * self.maturity, *_OBSERVATIONS)))
        return steps

    @property
    def is_stepped_exactly(self) -> bool:
        return self.market.exact and not self.contract.monitors_continuously

    def grid(self, steps: int) -> Array:
        return timeline.with_steps(self.fixed_times, steps)

    def exercisable(self, times: Array) -> Array:
        return timeline.among(times, self.dates)

    def obliged(self, times: Array) -> Array:
        """[time, right]: whether a right must be used, as no date could be spared for it later."""
        owed = np.arange(1, self.rights + 1) - (self.rights - self.contract.min_rights)
        dates_left = len(self.dates) - np.searchsorted(self.dates, times - timeline.SAME_TIME)
        return np.asarray(self.exercisable(times)[:, None] & (owed >= dates_left[:, None]))

    def with_substeps(self, times: Array, model_steps: int) -> Array:
        events = np.append(self.observed, self.market.event_times())
        needed = max(model_steps, len(timeline.merged([], events[events > 0])))
        if needed > MAX_SUBSTEPS:
            raise InputError(
                f"steps: the trade needs {needed} substeps, above the limit of "
                f"{MAX_SUBSTEPS}; use fewer substeps or monitor fewer dates"
            )
        return timeline.with_substeps(times, events, model_steps)

    def template(self, times: Array, fine: Array, dtype: str) -> TracedTrade:
        lengths, left = np.diff(times), self.maturity - times[:-1]
        # From each grid time to the next, and to maturity; at maturity, as just before.
        horizons = {"period": np.append(lengths, lengths[-1]), "left": np.append(left, left[-1])}
        loadings, traits, units = (
            self.market.loadings(),
            self.market.traits(),
            self.contract.units(),
        )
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
            obliged=self.obliged(times),
            observed_today=self.observed_today,
            dispersal_time=self.dispersal_time,
            layout=Layout(len(lengths), timeline.periods_of(times, fine)),
            clock=self.clock_on(times, fine),
            step_terms=self.terms_on(fine[1:]),
            grid_terms=self.terms_on(times) | horizons,
            ageing=self.ageing_on(fine),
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

    def network_template(self, times: Array, dtype: str) -> TracedTrade:
        plain = dataclasses.replace(
            self.template(times, times, dtype), clock={}, step_terms={}, observed_today=False
        )
        if not self.contract.shares_code:
            return plain
        # What changes from day to day, or from one schedule to another, becomes an input.
        terms, state = dict(plain.grid_terms), carried("state", len(self.x0))
        until_paid = column("discount", self.walk.until_paid(terms, state), state)
        if is_table(until_paid):
            terms = {name: values for name, values in terms.items() if "delay" not in name}
            terms["until paid"] = until_paid.numpy() * np.ones(len(times))
        exercisable = plain.exercisable.copy()
        if self.contract.issuer_decides and self.rights == 1:
            exercisable[:-1] = np.arange(plain.steps) > 0
        walk = dataclasses.replace(plain.walk, market=self.market.seen_on(times))
        return dataclasses.replace(plain, walk=walk, grid_terms=terms, exercisable=exercisable)

    # Today

    def _at(self, time: float, states: Array, dtype: str) -> tuple[Terms, Tensor]:
        """A date's terms, and states [row, state]. Only a user's code needs them as tensors."""
        terms = {name: values[0] for name, values in self.terms_on(np.array([time])).items()}
        if not self.own_code:
            return terms, lifted(states, 2)
        return {k: tf.constant(v, dtype) for k, v in terms.items()}, tf.constant(states, dtype)

    def amounts(self, hook: str, time: float, states: Array) -> Array:
        """One of the contract's amounts, [row]; or for "until_paid", that factor."""
        date, x = self._at(time, states, states.dtype.name)
        if hook == "until_paid":
            return _numbers(column(hook, self.walk.until_paid(date, x), x), states)
        return _numbers(self.walk.amount(hook, date, x), states)

    def observed_on(self, time: float, state: Array) -> tuple[Array, float, bool]:
        """For one state [1, state]: that after the date, the cash that it decides, and its end."""
        date, x = self._at(time, state, state.dtype.name)
        after, outcome = self.walk.observe({k: v for k, v in date.items() if k != "delay"}, x)
        cash, ends = (0.0 if v is None else _numbers(v, state)[0] for v in outcome[1:3])
        return _numbers(after, state), float(cash), bool(ends)

    def volatilities(self, dtype: str) -> Array:
        """Today's, of each asset, in its own money: [asset]."""
        start = self.x0[None, : self.size]
        x0 = tf.constant(start, dtype) if self.own_code else lifted(start, 2)
        volatilities = self.walk.volatility(like(0.0, x0), x0).numpy()
        return np.abs(volatilities[0, : self.assets], dtype=float)

    def deviations_to_barrier(self, dtype: str) -> float | None:
        """Today's distance to a barrier, if there is one, in standard deviations of a year."""
        date, x0 = self._at(0.0, self.x0[None], dtype)
        barrier = self.walk.barrier(date, like(0.0, x0), x0)
        return None if barrier is None else float(barrier[0].numpy()[0])

    def move_to_barrier(self, dtype: str) -> float | None:
        """By what share all prices must move to reach a barrier that still matters, if any.

        It is negative if they are beyond one that is not monitored today.
        """
        date, x = self._at(0.0, self.x0[None], dtype)
        prices, memory = self.walk.seen(x)
        found = ops.with_gradient(lambda p: self.contract.barrier_distance(date, p, memory), prices)
        if found is None:
            return None
        pace = abs(np.sum(found[1].numpy() * prices.numpy()))
        return float(found[0].numpy()[0] / pace) if pace else None

    def underlying_volatility(self, dtype: str) -> float:
        """About how fast what a barrier monitors moves today, as a share of itself."""
        weights, loadings = self.contract.ramped(self.market).weights, self.market.loadings()
        shares = self.volatilities(dtype) / np.maximum(np.abs(self.x0[: self.assets]), 1e-30)
        if weights is None:
            return float(shares.mean())
        moves = weights * shares
        return float(np.linalg.norm(moves if loadings is None else moves @ loadings[: self.assets]))

    def today(self, dtype: str, states: Array | None = None) -> tuple[Array, Array, Array]:
        """For states [row, state], x0 by default: the amount if the contract were exercised or
        redeemed at once, its gradient [row, asset], and whether it has ended by itself.
        """
        states = self.x0[None] if states is None else states
        date, x = self._at(0.0, states, dtype)

        def amount(x: Tensor) -> Tensor:
            state = self.walk.observe(date, x)[0]
            if self.maturity == 0:
                obliged = self.obliged(np.zeros(1))[0]
                return self.walk.final_amounts(date, state, len(self.dates) > 0, obliged)[:, -1]
            return self.walk.amount("exercise_value", date, state)

        ends = self.walk.observe(date, x)[1].ends
        ended = np.zeros(len(states), bool) if ends is None else _numbers(ends, states) > 0
        slope = _numbers(ops.gradient(amount, x), states)[:, : self.assets]
        return _numbers(amount(x), states), slope, ended


def _numbers(found: Tensor, states: Array) -> Array:
    """With a row for each of the states."""
    numbers = found.numpy()
    return np.broadcast_to(numbers, (len(states), *numbers.shape[1:])).astype(float)


def _pairs_differ(loadings: Array | None) -> bool:
    if loadings is None or len(loadings) < 3:
        return False
    matrix = loadings @ loadings.T
    return bool(np.ptp(matrix[np.triu_indices(len(matrix), 1)]) > 1e-6)


def check_kinds(market: object, option: object) -> None:
    if not isinstance(market, Market):
        raise InputError(f"market: must be a market such as BlackScholes (got {market!r})")
    if not isinstance(option, TermSheet):
        raise InputError(
            f"option: must be an Option, a Note, a Script or a Contract (got {option!r})"
        )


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
