"""Multi-asset Black-Scholes."""

from collections import Counter
from functools import cached_property
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from deepbsde_tf._backend import Array, Tensor, like, tf
from deepbsde_tf.errors import InputError
from deepbsde_tf.limits import MAX_ASSETS
from deepbsde_tf.markets.base import Market
from deepbsde_tf.markets.correlation import Correlation, parse_correlation, square_root
from deepbsde_tf.numeric import Numbers, is_own
from deepbsde_tf.parameters import Listed, Parameters, Positive, Rate, Volatility, Whole, one_each


class BlackScholes(Parameters, Market):
    """dX_j / X_j = (rate - dividend_j) dt + volatility_j (L dW)_j, with L L^T = correlation.

    `spot`, `volatility` and `dividend` take a number, or one for each asset. With a
    `borrowing_rate`, a hedger lends at `rate` and borrows at that, and pricing is nonlinear.

    >>> BlackScholes(spot=[100, 90], volatility=0.2, rate=0.02).volatility
    (0.2, 0.2)
    """

    assets: Annotated[Whole, Field(ge=1, le=MAX_ASSETS)] | None = None
    names: tuple[str, ...] | None = None
    spot: Annotated[tuple[Positive, ...], Listed]
    volatility: Annotated[tuple[Volatility, ...], Listed]
    dividend: Annotated[tuple[Rate, ...], Listed] = (0.0,)
    rate: Rate
    borrowing_rate: Rate | None = None
    correlation: Annotated[Correlation, PlainValidator(parse_correlation)] = 0.0

    exact: ClassVar[bool] = True
    lognormal: ClassVar[bool] = True

    @model_validator(mode="after")
    def _give_each_asset_its_parameters(self) -> Self:
        rows = len(self.correlation) if isinstance(self.correlation, tuple) else 0
        lists = {"spot": self.spot, "volatility": self.volatility, "dividend": self.dividend}
        sizes = [len(values) for values in lists.values() if len(values) > 1]
        count = self.assets or next(iter(sizes), len(self.names or ()) or rows or 1)
        if count > MAX_ASSETS:
            raise InputError(f"assets: {count} is above the limit of {MAX_ASSETS}")
        self._settle(assets=count, **{k: one_each(k, v, count, "assets") for k, v in lists.items()})
        if rows not in (0, count):
            raise InputError(f"correlation: has {rows} rows, but there are {count} assets")
        if self.names is not None and len(self.names) != count:
            raise InputError(f"names: has {len(self.names)} entries, but there are {count} assets")
        for name, uses in Counter(self.names).items():
            if uses > 1:
                raise InputError(f"names: {name!r} stands {uses} times")
        if self.funding_spread() < 0:
            raise InputError(f"borrowing_rate: must be at least the lending rate, {self.rate:g}")
        self.loadings()
        return self

    @property
    def x0(self) -> Array:
        return np.array(self.spot)

    @cached_property
    def root(self) -> Array | None:
        """L, with L L^T = correlation."""
        return square_root(self.correlation, len(self.spot))

    def loadings(self) -> Array | None:
        return self.root

    def numbers(self) -> Numbers:
        numbers = {name: np.array(getattr(self, name)) for name in ("volatility", "dividend")}
        return numbers | {"rate": self.rate, "root": self.root}

    def _carry(self, x: Tensor) -> Tensor:
        return like(self.rate, x) - like(self.dividend, x)

    def _log_noise(self, h: Tensor, xi: Tensor) -> Tensor:
        volatility = like(self.volatility, xi)
        return volatility * tf.sqrt(h) * self.correlate(xi) - 0.5 * volatility * volatility * h

    def step(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        """X exp((r - q - sigma^2 / 2) h + sigma sqrt(h) L xi)."""
        return x * tf.exp(self._carry(x) * h + self._log_noise(h, xi))

    def discount(self, t: Tensor, h: Tensor, x: Tensor) -> Tensor:
        return tf.exp(-like(self.rate, x) * h)

    def local_volatility(self, t: Tensor, x: Tensor) -> Tensor:
        return like(self.volatility, x) * x

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.math.log(tf.maximum(x, 1e-30))

    def traits(self) -> Array | None:
        unlike = [values for values in (self.volatility, self.dividend) if np.ptp(values) > 0]
        return np.transpose(unlike) if unlike else None

    def innovation(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        return x * (tf.exp(self._log_noise(h, xi)) - 1)

    def funding_spread(self) -> float:
        return 0.0 if self.borrowing_rate is None else self.borrowing_rate - self.rate

    def with_euler_steps(self) -> Market:
        if is_own(self):  # a subclass keeps its own steps
            return self
        return _EulerBlackScholes.model_construct(**dict(self))

    def bump_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"vega": (len(self.spot),), "rho": ()}

    def bumped(self, x0: Tensor, bumps: dict[str, Tensor]) -> tuple[Market, Tensor]:
        volatility, rate = like(self.volatility, x0) + bumps["vega"], self.rate + bumps["rho"]
        return self.with_numbers({"volatility": volatility, "rate": rate}), x0

    def caveats(self) -> list[str]:
        usual = {"volatility": 1.5, "rate": 0.3, "dividend": 0.3}
        largest = {name: np.max(np.abs(getattr(self, name))) for name in usual}
        return [
            f"A {name} of {largest[name]:g} means {largest[name]:.0%}: "
            "check that it was not typed as a percentage."
            for name in usual
            if largest[name] > usual[name]
        ]


class _EulerBlackScholes(BlackScholes):
    """The paper's steps: X (1 + (r - q) h + sigma dW), discounted by 1 - r h."""

    exact: ClassVar[bool] = False
    lognormal: ClassVar[bool] = False

    def step(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        return x + x * self._carry(x) * h + self.innovation(t, h, x, xi)

    def discount(self, t: Tensor, h: Tensor, x: Tensor) -> Tensor:
        return 1 - like(self.rate, x) * h

    def innovation(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        return Market.innovation(self, t, h, x, xi)
