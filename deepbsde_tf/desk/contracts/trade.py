"""A market with a contract, as of one day."""

import contextlib
import dataclasses
from dataclasses import dataclass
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
from deepbsde_tf.core.recorded.values import is_table, lifted
from deepbsde_tf.core.reuse.numeric import is_user_defined
from deepbsde_tf.desk.contracts.contract import Contract, TermSheet
from deepbsde_tf.desk.contracts.scripts.rules import IN_FLOAT64
from deepbsde_tf.desk.contracts.traced_trade import TracedTrade
from deepbsde_tf.desk.kernel.program.stages import carried
from deepbsde_tf.desk.markets import buckets
from deepbsde_tf.desk.markets.market import Market
from deepbsde_tf.desk.schema.doubts import Doubt, doubts_in, notes_in, refuse
from deepbsde_tf.desk.schema.stated import Dated
from deepbsde_tf.solvers.stopping.claim import column
from deepbsde_tf.solvers.stopping.problem import StoppingProblem, as_rows

_CALM = 3e-3  # A price that moves by less over the term is moved by rounding too.


@dataclass(frozen=True, eq=False)
class ResolvedTrade(StoppingProblem):
    """The stated `market` and `option`, and the contract with times in years that they make."""

    market: Market
    option: TermSheet

    def __post_init__(self) -> None:
        market, option = self.market, self.option
        check_kinds(market, option)
        _check_same_day(market, option)
        object.__setattr__(self, "option", option.aligned(market))
        _ = self.fixed_times  # dates that do not suit the market are refused now

    @cached_property
    def contract(self) -> Contract:
        return _checked(self.option.on(self.market))

    @property
    def dynamics(self) -> Market:
        return self.market

    @property
    def claim(self) -> Contract:
        return self.contract

    @property
    def is_summarised(self) -> bool:
        return bool(self.contract.summarises(self.market))

    def american_dates(self, shares: Array) -> Array:
        return self.option.american_dates(self.market, shares)

    def on_dates(self, dates: Array) -> Self:
        bermudan = self.option.bermudan(self.market, dates)
        return dataclasses.replace(self, option=bermudan, for_american=True)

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
    def own_code(self) -> bool:
        parts = (self.market, self.contract)
        return any(part.runs_own_code() for part in parts) or any(
            map(is_user_defined, self.contract.parts())
        )

    @property
    def is_american(self) -> bool:
        return self.option.is_american()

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
            x = walk.own_state(state)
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

    def stepped(self, euler: bool) -> Self:
        return dataclasses.replace(self, market=self.market.with_euler_steps()) if euler else self

    @property
    def quiet_time(self) -> float:
        """How long it is until the first date of the contract or event of the market."""
        events = np.concatenate([self.fixed_times, self.observed, self.market.event_times()])
        return float(events[events > timeline.SAME_TIME].min())

    def ageing_on(self, fine: Array) -> Array:
        """How far each of these times moves as today does, while all dates stay."""
        return np.maximum(1 - fine / self.quiet_time, 0)

    def terms_on(self, times: Array) -> dict[str, Array]:
        terms = super().terms_on(times)
        if self.contract.may_hide_a_tail and self.needs_float64:
            terms[IN_FLOAT64] = np.ones(times.shape)
        return terms

    def template(self, times: Array, fine: Array, dtype: str) -> TracedTrade:
        return TracedTrade(
            **self._traced_fields(times, fine),
            ageing=self.ageing_on(fine),
            bump_shapes=self.bump_shapes(),
            funding_spread=float(self.market.funding_spread()),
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
        walk = dataclasses.replace(plain.walk, dynamics=self.market.sampled_on_grid(times))
        return dataclasses.replace(plain, walk=walk, grid_terms=terms, exercisable=exercisable)

    # Today

    def observed_on(self, time: float, state: Array) -> tuple[Array, float, bool]:
        """For one state [1, state]: that after the date, the cash that it decides, and its end."""
        date, x = self._at(time, state, state.dtype.name)
        after, outcome = self.walk.observe({k: v for k, v in date.items() if k != "delay"}, x)
        cash, ends = (0.0 if v is None else as_rows(v, state)[0] for v in outcome[1:3])
        return as_rows(after, state), float(cash), bool(ends)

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
