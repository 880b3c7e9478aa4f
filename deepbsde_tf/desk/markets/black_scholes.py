"""Multi-asset Black-Scholes."""

from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core import pillars
from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.parameters import USUAL_VOLATILITY, Keys, Listed, Rate
from deepbsde_tf.core.reuse.numeric import Numbers, is_user_defined
from deepbsde_tf.desk.markets import buckets, curves, term_structures
from deepbsde_tf.desk.markets.backward_equation import OneAsset
from deepbsde_tf.desk.markets.curves import Curve, Forwards, VolatilityOrCurve
from deepbsde_tf.desk.markets.equities import Equities, for_each
from deepbsde_tf.desk.markets.jumping import Jumping
from deepbsde_tf.desk.markets.market import AGEING, Market
from deepbsde_tf.desk.schema.dates import Calendar
from deepbsde_tf.desk.schema.doubts import unusual
from deepbsde_tf.training.settings import FROZEN, STICKY_DELTAS

_TENT_LEVERAGE = 3  # a forward volatility moves by about so much more than the implied one


class BlackScholes(Equities, Jumping):
    """dX_j / X_j = (rate - dividend_j) dt + volatility_j (L dW)_j, with L L^T = correlation.

    `spot`, `volatility` and `dividend` take a value, or one for each asset; but for `spot`, a
    value may be a `Curve`, as may `rate`. With a `borrowing_rate`, a hedger lends at `rate` and
    borrows at that, and pricing is nonlinear. With `jumps`, it is the model of Merton.

    >>> BlackScholes(spot=[100, 90], volatility=0.2, rate=0.02).volatility
    (0.2, 0.2)
    """

    volatility: Annotated[tuple[VolatilityOrCurve, ...], Listed]
    borrowing_rate: Rate | None = None

    exact: ClassVar[bool] = True
    timed_keys: ClassVar[tuple[str, ...]] = (*Equities.timed_keys, "volatility")

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        if "step" in vars(cls) and "exact" not in vars(cls):
            cls.exact = False  # nothing is known of a subclass's own steps

    @classmethod
    def per_asset(cls) -> tuple[str, ...]:
        return ("spot", "volatility", "dividend")

    @classmethod
    def as_data(cls, fields: Keys, calendar: Calendar) -> Keys:
        fields = super().as_data(fields, calendar)
        if "volatility" not in fields:
            return fields
        spots = np.ravel(np.asarray(fields.get("spot", 1.0), object))
        given = fields["volatility"]
        if term_structures.is_volatility(given) and len(spots) > 1:
            given = [given] * len(spots)  # each asset reads it at its own spot

        def sampled(value: Any, asset: int) -> Any:
            at_the_money = spots[asset] if asset < len(spots) else next(iter(spots), 1.0)
            return term_structures.as_volatilities(value, calendar, at_the_money)

        with within("volatility: "):
            return fields | {"volatility": for_each(given, sampled)}

    @classmethod
    def in_years(cls, fields: Keys, calendar: Calendar) -> Keys:
        fields = super().in_years(fields, calendar)
        if "volatility" in fields:
            fields["volatility"] = for_each(
                fields["volatility"],
                lambda value, _: curves.volatilities_in_years("volatility", value, calendar),
            )
        return fields

    @model_validator(mode="after")
    def _borrow_at_no_less_than_the_rate(self) -> Self:
        if self.borrowing_rate is not None and isinstance(self.rate, Curve):
            raise InputError("borrowing_rate: needs rate to be one number, not a curve")
        if self.borrowing_rate is not None and self.quanto:
            raise InputError(
                "borrowing_rate: is for assets in the trade's own currency, not quantos"
            )
        if self.jump_law is not None and self.borrowing_rate is not None:
            raise InputError("borrowing_rate: needs a market that can be hedged; leave out jumps")
        if self.funding_spread() < 0:
            raise InputError(f"borrowing_rate: must be at least the lending rate, {self.rate:g}")
        return self

    def numbers(self) -> Numbers:
        return super().numbers() | {"volatility": curves.forward_volatilities(self.volatility)}

    def sampled_on_grid(self, times: Array) -> Self:
        volatility = curves.sampled_at(curves.forward_volatilities(self.volatility), times)
        return super().sampled_on_grid(times).with_numbers({"volatility": volatility})

    def is_lognormal(self) -> bool:
        return not any(dividend.amount for dividend in self.dividends or ())

    def event_times(self) -> Array:
        """Where one asset's volatility changes, the correlation over a longer step is less."""
        forwards = curves.forward_volatilities(self.volatility)
        curved = isinstance(forwards, Forwards) and len(self.spot) > 1 and self.correlation != 0
        return np.append(super().event_times(), forwards.starts if curved else [])

    def deviation(self, t: Tensor, h: Tensor, x: Tensor) -> Tensor:
        """The standard deviation of a log price over the step."""
        forwards = curves.forward_volatilities(self.volatility)
        if isinstance(forwards, Forwards):
            return ops.sqrt(curves.integral(forwards, t, h, x, power=2) + 1e-30)
        return curves.value_at(forwards, t, x) * ops.sqrt(h)

    def volatility_integral(self, t: Tensor, h: Tensor, x: Tensor) -> Tensor:
        return curves.integral(curves.forward_volatilities(self.volatility), t, h, x)

    def _log_noise(self, t: Tensor, h: Tensor, xi: Tensor) -> Tensor:
        deviation = self.deviation(t, h, xi)
        return deviation * self.correlate(xi) - 0.5 * deviation * deviation

    def step(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        """X exp((r - q - sigma^2 / 2) h + sigma sqrt(h) L xi), less the dividends."""
        moved = x * ops.exp(self.growth(t, h, x) + self._log_noise(t, h, xi))
        return self.after_dividends(t, h, moved)

    def innovation(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        return x * (ops.exp(self._log_noise(t, h, xi)) - 1)

    def local_volatility(self, t: Tensor, x: Tensor) -> Tensor:
        return curves.value_at(curves.forward_volatilities(self.volatility), t, x) * x

    def keys_of_assets(self, places: list[int]) -> Keys:
        jumps = [each.of_assets(places) for each in self.jumps or ()]
        return super().keys_of_assets(places) | {"jumps": jumps}

    def one_asset(self) -> OneAsset | None:
        if self.jump_law is not None:
            return None
        forwards = curves.forward_volatilities(self.volatility)
        if not isinstance(forwards, Forwards):
            forwards = Forwards(np.zeros(1), forwards[None], np.ones((1, 1)))
        squares = forwards._replace(values=forwards.values**2)

        def variance(start: float, end: float, y: Array) -> Array:
            return np.full_like(y, np.ptp(curves.accumulated(squares, np.array([start, end]))))

        return self.with_variance(variance)

    def traits(self) -> Array | None:
        last = [each.values[-1] if isinstance(each, Curve) else each for each in self.volatility]  # type: ignore[index]
        return self.unlike(np.array(last), *(self.jump_law.traits() if self.jump_law else ()))

    def funding_spread(self) -> float:
        return 0.0 if self.borrowing_rate is None else float(self.borrowing_rate - self.rate)

    def with_euler_steps(self) -> Market:
        if is_user_defined(self):  # a subclass keeps its own steps
            return self
        return _EulerBlackScholes.model_construct(**dict(self))

    def bumped(self, x0: Tensor, bumps: dict[str, Tensor]) -> tuple[Market, Tensor]:
        market, x0 = super().bumped(x0, bumps)
        if "vega" in bumps:
            moved = curves.shifted(curves.forward_volatilities(self.volatility), bumps["vega"])
            market = market.with_numbers({"volatility": moved})
        if "vega_buckets" in bumps:
            forwards = curves.forward_volatilities(vars(market)["volatility"])
            moved = buckets.shifted(forwards, bumps["vega_buckets"][..., 0].T, 2)
            market = market.with_numbers({"volatility": moved})
        if AGEING in bumps:
            last = max(c.points()[0][-1] if isinstance(c, Curve) else 1.0 for c in self.volatility)
            moved = curves.aged_volatilities(vars(market)["volatility"], last, bumps[AGEING])
            market = market.with_numbers({"volatility": moved})
        return market, x0

    def plain_deltas(self) -> tuple[str, ...]:
        return () if is_user_defined(self) else (*STICKY_DELTAS, FROZEN["delta"])

    def greeks_that_refit(self) -> tuple[str, ...]:
        return ("theta",) if any(isinstance(each, Curve) for each in self.volatility) else ()

    def risk_shapes(self) -> dict[str, tuple[int, ...]]:
        """The model has no smile, so its vega has no axis of strikes."""
        shapes = super().risk_shapes() | {"vega_buckets": (len(self.spot), pillars.GRID[0], 1)}
        return shapes | ({AGEING: (len(self.spot),)} if self.greeks_that_refit() else {})

    def bucket_leverage(self) -> Array:
        levels = np.array([max(min(curves.quoted(each)), 0.01) for each in self.volatility])
        return np.tile(_TENT_LEVERAGE / levels[:, None, None], [1, pillars.GRID[0], 1])

    def raised_volatilities(self, shifts: Array) -> Keys:
        return {"volatility": list(map(curves.raised, self.volatility, shifts.tolist()))}

    def caveats(self) -> list[str]:
        volatilities = unusual("volatility", curves.quoted(self.volatility), USUAL_VOLATILITY)
        return [*volatilities, *super().caveats()]


class _EulerBlackScholes(BlackScholes):
    """The paper's steps: X (1 + (r - q) h + sigma dW), discounted by 1 - r h."""

    def is_lognormal(self) -> bool:
        return False

    def step(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        moved = x + x * self.growth(t, h, x) + self.innovation(t, h, x, xi)
        return self.after_dividends(t, h, moved)

    def discount(self, t: Tensor, h: Tensor, x: Tensor) -> Tensor:
        return 1 - self.interest(t, h, x)

    def innovation(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        return x * self.deviation(t, h, x) * self.correlate(xi)
