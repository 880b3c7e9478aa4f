"""What the equity models share: a rate, dividends, and for several assets names and correlation."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Callable
from datetime import date
from functools import cached_property, partial
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, PrivateAttr, model_validator

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core import pillars
from deepbsde_tf.core.arithmetic import last_sum, like
from deepbsde_tf.core.backend import Array, Tensor, tf
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.limits import MAX_ASSETS
from deepbsde_tf.core.parameters import (
    USUAL_RATE,
    Keys,
    Listed,
    Positive,
    Whole,
    in_order,
    labels_of,
    name_key,
    one_each,
    positions,
)
from deepbsde_tf.core.reuse.numeric import Numbers
from deepbsde_tf.desk.markets import buckets, curves, term_structures
from deepbsde_tf.desk.markets.backward_equation import OneAsset, Variance
from deepbsde_tf.desk.markets.correlation import (
    Correlation,
    as_matrix,
    made_valid,
    parse_correlation,
    square_root,
)
from deepbsde_tf.desk.markets.curves import RateOrCurve
from deepbsde_tf.desk.markets.dividends import Dividend, Drops, dividends_in_years, drops_of
from deepbsde_tf.desk.markets.drift import Drift
from deepbsde_tf.desk.markets.market import Market
from deepbsde_tf.desk.markets.quanto import Foreign, Quanto, by_asset, quantos_in_years
from deepbsde_tf.desk.markets.stress import Stress
from deepbsde_tf.desk.schema.dates import Calendar
from deepbsde_tf.desk.schema.doubts import unusual
from deepbsde_tf.desk.schema.stated import Dated

_MANY = 64  # assets, above which a product with the whole of L takes most of a step
_SINGULAR = 1e-3  # below this eigenvalue, a correlation cannot move both ways


def _name(value: Any) -> Any:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def for_each(value: Any, convert: Any) -> Any:
    """`convert(value, asset)` of one value, or of each in a list."""
    if isinstance(value, list | tuple):
        return [convert(each, asset) for asset, each in enumerate(value)]
    return convert(value, 0)


def _integral(rates: curves.Rates, times: Array, column: int = 0) -> Array:
    return curves.accumulated(rates, times)[:, column]


def _growth(
    interest: Callable[[Array], Array],
    paid: Callable[[Array], Array],
    drop_times: Array,
    kept: Array,
    times: Array,
) -> Array:
    fractions = (drop_times <= times[:, None] + 1e-9) @ kept
    return np.asarray(interest(times) - paid(times) + fractions)


class ForwardModel(Dated, Market):
    """Prices that grow at the rate less their dividend yield, and drop by their dividends."""

    rate: RateOrCurve
    dividend: Any
    dividends: tuple[Dividend, ...] | None = None
    quanto: tuple[Quanto, ...] | None = None

    timed_keys: ClassVar[tuple[str, ...]] = ("rate", "dividend", "dividends", "quanto")

    @classmethod
    def as_data(cls, fields: Keys, calendar: Calendar) -> Keys:
        fields = dict(fields)
        for key in fields.keys() & {"rate", "dividend"}:
            with within(f"{key}: "):
                fields[key] = for_each(
                    fields[key], lambda v, _: term_structures.as_rates(v, calendar)
                )
        if hasattr(fields.get("dividends"), "iloc"):
            records = fields["dividends"].to_dict("records")
            fields["dividends"] = [{k: v for k, v in row.items() if v == v} for row in records]
        return fields

    def seen_from(self, day: date) -> Keys:
        """Dividends keep their days. A curve's dates stay, and its tenors and years move along."""
        paid = self.dividends or ()
        times = self.pinned([dividend.time for dividend in paid], day)
        stated, calendar = self.stated(), self.own_calendar()
        return {
            key: curves.without_past(stated[key], calendar, day)
            for key in stated.keys() & {"rate", "dividend", "volatility"}
        } | {"dividends": [dict(d) | {"time": t} for d, t in zip(paid, times, strict=True)]}

    @classmethod
    def in_years(cls, fields: Keys, calendar: Calendar) -> Keys:
        fields = dict(fields)
        if "rate" in fields:
            fields["rate"] = curves.rates_in_years("rate", fields["rate"], calendar)
        if "dividend" in fields:
            fields["dividend"] = for_each(
                fields["dividend"], lambda v, _: curves.rates_in_years("dividend", v, calendar)
            )
        fields["quanto"] = quantos_in_years(fields.get("quanto"), calendar)
        return fields | {"dividends": dividends_in_years(fields.get("dividends"), calendar)}

    @cached_property
    def drops(self) -> Drops | None:
        return drops_of(self.dividends, self.asset_names(), self.asset_count())

    @cached_property
    def quantos(self) -> list[Quanto | None]:
        """One for each asset."""
        return by_asset(self.quanto or (), self.asset_names(), self.asset_count())

    @cached_property
    def foreign(self) -> Foreign | None:
        return Foreign.of(self.quantos) if self.quanto else None

    def numbers(self) -> Numbers:
        rates = {name: curves.forward_rates(getattr(self, name)) for name in ("rate", "dividend")}
        return rates | {"drops": self.drops, "foreign": self.foreign}

    def sampled_on_grid(self, times: Array) -> Self:
        return self.with_numbers(dict.fromkeys(("rate", "dividend", "drops", "foreign")))

    def dividend_times(self) -> Array:
        return np.unique([dividend.time for dividend in self.dividends or ()])

    def interest(self, t: Tensor, h: Tensor, x: Tensor) -> Tensor:
        """The integral of r over the step."""
        return curves.integral(curves.forward_rates(self.rate), t, h, x)

    def growth(self, t: Tensor, h: Tensor, x: Tensor) -> Tensor:
        """The integral of r - q over the step. A quanto has its own r, less the covariance."""
        interest = self.interest(t, h, x)
        if self.foreign is not None:
            mask, drags = like(self.foreign.mask, x), like(self.foreign.drags, x)
            abroad = curves.integral(self.foreign.rates, t, h, x)
            interest = (1 - mask) * interest + abroad - drags * self.volatility_integral(t, h, x)
        return interest - curves.integral(curves.forward_rates(self.dividend), t, h, x)

    @abstractmethod
    def volatility_integral(self, t: Tensor, h: Tensor, x: Tensor) -> Tensor:
        """Of each asset's volatility over the step; it broadcasts to [row, asset]."""

    def after_dividends(self, t: Tensor, h: Tensor, prices: Tensor) -> Tensor:
        return prices if self.drops is None else self.drops.apply(t, h, prices)

    def discount(self, t: Tensor, h: Tensor, x: Tensor) -> Tensor:
        return ops.exp(-self.interest(t, h, x))

    def risk_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"dividend_rho": (self.asset_count(),), "rho_buckets": pillars.GRID[:1]}

    def in_old_shares(self, splits: Array) -> Market:
        """Return the market in the shares from before `splits` [asset], each so many for one."""
        return self.replace(**self._keys_in_old_shares(splits))

    def _keys_in_old_shares(self, splits: Array) -> Keys:
        names = list(map(name_key, self.asset_names() or ()))
        spots = self.x0[: len(splits)] * splits

        def paid(dividend: Dividend) -> Dividend:
            place = names.index(name_key(dividend.asset)) if dividend.asset and names else 0
            return dividend.replace(amount=dividend.amount and dividend.amount * splits[place])

        dividends = {"dividends": list(map(paid, self.dividends))} if self.dividends else {}
        return {"spot": spots.tolist() if len(spots) > 1 else float(spots[0]), **dividends}

    def with_curve_bumps(self, bumps: dict[str, Tensor]) -> Self:
        rate, moved = curves.forward_rates(self.rate), Numbers()
        if "rho" in bumps:
            moved["rate"] = rate = curves.shifted(rate, bumps["rho"])
        if "rho_buckets" in bumps:
            moved["rate"] = buckets.shifted(rate, bumps["rho_buckets"][:, None])
        if "dividend_rho" in bumps:
            yields = curves.forward_rates(self.dividend)
            moved["dividend"] = curves.shifted(yields, bumps["dividend_rho"])
        return self.with_numbers(moved) if moved else self

    def stressed(self, stress: Stress) -> Market:
        rates = {name: getattr(self, name, None) for name in ("rate", "borrowing_rate")}
        raised = {k: curves.raised(v, stress.rate) for k, v in rates.items() if v is not None}
        market = self.replace(**raised) if stress.rate else self
        return Market.stressed(market, stress._replace(rate=0.0))

    def caveats(self) -> list[str]:
        rates = unusual("rate", curves.quoted(self.rate), USUAL_RATE)
        return [
            *self.notes(),
            *rates,
            *unusual("quanto", curves.quoted(tuple(q.rate for q in self.quanto or ())), USUAL_RATE),
            *unusual("dividend", curves.quoted(self.dividend), USUAL_RATE),
        ]


class Equities(ForwardModel):
    """dX_j / X_j = (rate - dividend_j) dt + sigma_j (L dW)_j, with L L^T = correlation."""

    assets: Annotated[Whole, Field(ge=1, le=MAX_ASSETS)] | None = None
    names: Annotated[tuple[Annotated[str, BeforeValidator(_name)], ...], Listed] | None = None
    spot: Annotated[tuple[Positive, ...], Listed]
    dividend: Annotated[tuple[RateOrCurve, ...], Listed] = (0.0,)
    correlation: Annotated[Correlation, PlainValidator(parse_correlation)] = 0.0
    repair_correlation: bool | None = None

    _states_correlation: bool = PrivateAttr(True)

    def __init__(self, /, **fields: Any) -> None:
        correlation = fields.pop("correlation", None)
        fields["correlation"] = 0.0 if correlation is None else correlation
        super().__init__(**fields)
        self._states_correlation = correlation is not None

    def replace(self, **changes: Any) -> Self:
        unstated = {} if self._states_correlation else {"correlation": None}
        return super().replace(**unstated | changes)

    def lacks_correlation(self) -> bool:
        return not self._states_correlation and len(self.names or ()) > 1

    @classmethod
    def per_asset(cls) -> tuple[str, ...]:
        """The fields that take a value, or one for each asset."""
        return ("spot", "dividend")

    @classmethod
    def as_data(cls, fields: Keys, calendar: Calendar) -> Keys:
        return super().as_data(cls._by_labels(fields), calendar)

    @classmethod
    def _by_labels(cls, fields: Keys) -> Keys:
        """Put pandas objects into one order: that of `names`, or else of the first with labels."""
        fields, matrix = dict(fields), fields.get("correlation")
        labelled = [labels_of(fields.get(name)) for name in (*cls.per_asset(), "correlation")]
        columns = labels_of(matrix.T) if hasattr(matrix, "columns") else None  # type: ignore[union-attr]
        if not any([*labelled, columns]):
            return fields
        if fields.get("names") is None:
            fields["names"] = next(filter(None, [*labelled, columns]))
        names = fields["names"] = [str(name) for name in fields["names"]]
        fields |= {k: in_order(k, fields[k], names) for k in cls.per_asset() if k in fields}
        if labelled[-1] or columns:
            with within("correlation: "):
                sides = (labelled[-1] or columns or (), columns or labelled[-1] or ())
                order = [positions(names, side, "has no entry for") for side in sides]
            fields["correlation"] = np.asarray(matrix)[np.ix_(*order)]
        return fields

    @model_validator(mode="after")
    def _give_each_asset_its_parameters(self) -> Self:
        rows = len(self.correlation) if isinstance(self.correlation, tuple) else 0
        lists = {name: getattr(self, name) for name in self.per_asset()}
        sizes = [len(values) for values in lists.values() if len(values) > 1]
        count = self.assets or next(iter(sizes), len(self.names or ()) or rows or 1)
        if count > MAX_ASSETS:
            raise InputError(f"assets: {count} is above the limit of {MAX_ASSETS}")
        self._settle(assets=count, **{k: one_each(k, v, count, "assets") for k, v in lists.items()})
        if rows not in (0, count):
            raise InputError(f"correlation: has {rows} rows, but there are {count} assets")
        if self.names is not None and len(self.names) != count:
            raise InputError(f"names: has {len(self.names)} entries, but there are {count} assets")
        name, uses = next(iter(Counter(self.names).most_common(1)), ("", 1))
        if uses > 1:
            raise InputError(f"names: {name!r} stands {uses} times")
        correlation, notes = made_valid(self.correlation, count, bool(self.repair_correlation))
        self._settle(correlation=correlation)
        self._notes += notes
        _ = self.drops, self.quantos
        return self

    @property
    def x0(self) -> Array:
        return np.array(self.spot)

    def of_assets(self, places: list[int]) -> Self:
        if places == list(range(len(self.spot))):
            return self
        return self.replace(**self.keys_of_assets(places))

    def keys_of_assets(self, places: list[int]) -> Keys:
        """What changes as the other assets are left out."""
        keys: Keys = {k: [getattr(self, k)[place] for place in places] for k in self.per_asset()}
        names = self.names and [self.names[place] for place in places]
        if isinstance(self.correlation, tuple):
            keys["correlation"] = np.array(self.correlation)[np.ix_(places, places)]
        kept = {None, *map(name_key, names or ())}
        for key in ("dividends", "quanto"):
            entries = getattr(self, key) or ()
            keys[key] = [e for e in entries if (e.asset and name_key(e.asset)) in kept] or None
        return keys | {"assets": len(places), "names": names}

    def own_interest(self, asset: int) -> Callable[[Array], Array]:
        """The integral of the rate in an asset's currency, in which its options are quoted."""
        quanto = self.quantos[asset]
        return partial(
            _integral, curves.forward_rates(self.rate if quanto is None else quanto.rate)
        )

    def drift(self, asset: int, dividend: float | None = None) -> Drift:
        """In the asset's own currency; with another `dividend` yield, if one is given."""
        yields = curves.forward_rates(self.dividend if dividend is None else dividend)
        drops = self.drops or (np.empty(0), *np.empty((2, 0, len(self.spot))))
        paid_times, kept, amounts = drops[0], drops[1][:, asset], drops[2][:, asset]
        paid = partial(_integral, yields, column=asset if dividend is None else 0)
        growth = partial(_growth, self.own_interest(asset), paid, paid_times, kept)
        cash, drop_times = amounts > 0, paid_times[(amounts > 0) | (kept < 0)]
        return Drift(self.spot[asset], growth, paid_times[cash], amounts[cash], drop_times)

    def with_variance(self, variance: Variance) -> OneAsset | None:
        """`one_asset`, given its volatility."""
        if len(self.spot) > 1 or self.quanto:
            return None
        return OneAsset(self.drift(0), self.own_interest(0), variance)

    def risk_shapes(self) -> dict[str, tuple[int, ...]]:
        return super().risk_shapes() | {"vega_buckets": (len(self.spot), *pillars.GRID)}

    @abstractmethod
    def raised_volatilities(self, shifts: Array) -> Keys:
        """The keys that change as `shifts` [asset] are added to the implied volatilities."""

    def shifted(self, spot: float, volatility: float) -> Market:
        return self._with_shifts(spot, volatility)

    def _with_shifts(self, spot: Array | float, volatility: Array | float) -> Self:
        raised = self.raised_volatilities(np.broadcast_to(volatility, len(self.spot)))
        return self.replace(spot=self.x0 * (1 + spot), **raised)

    def stressed(self, stress: Stress) -> Market:
        market = self
        if stress.correlation and len(self.spot) > 1:
            matrix = as_matrix(self.correlation, len(self.spot)) + stress.correlation
            np.fill_diagonal(matrix, 1)
            market = market.replace(correlation=np.clip(matrix, -1, 1))
        if np.ptp(stress.spot) or np.ptp(stress.volatility):
            market, stress = market._with_shifts(*stress[:2]), Stress(rate=stress.rate)
            if not stress.rate:
                return market
        return ForwardModel.stressed(market, stress._replace(correlation=0.0))

    def asset_names(self) -> tuple[str, ...] | None:
        return self.names

    @cached_property
    def _factors(self) -> tuple[Array | None, float]:
        return square_root(self.correlation, len(self.spot))

    @cached_property
    def root(self) -> Array | None:
        return self._factors[0]

    def loadings(self) -> Array | None:
        return self.root

    def with_loadings(self, loadings: Array) -> Self:
        return self.with_numbers({"root": loadings, "root_entries": None})

    @cached_property
    def root_entries(self) -> Array | None:
        """L's diagonal and other entry, if one correlation serves so many assets that they pay."""
        even = isinstance(self.correlation, float) and len(self.spot) > _MANY
        return self._factors[0][0, :2] if even and self._factors[0] is not None else None

    def correlate(self, xi: Tensor) -> Tensor:
        if self.root_entries is None:
            return super().correlate(xi)
        entries = like(self.root_entries, xi)
        return (entries[0] - entries[1]) * xi + entries[1] * last_sum(xi)[:, None]

    def on_noises(self, exposures: Tensor) -> Tensor:
        symmetric = self.root_entries is not None
        return self.correlate(exposures) if symmetric else super().on_noises(exposures)

    def numbers(self) -> Numbers:
        return super().numbers() | {"root": self.root, "root_entries": self.root_entries}

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return ops.log(ops.maximum(x, 1e-30))

    def bump_shapes(self) -> dict[str, tuple[int, ...]]:
        count = len(self.spot)
        movable = count > 1 and self._factors[1] > _SINGULAR
        return {"vega": (count,), "rho": (), **({"cega": (count, count)} if movable else {})}

    def bumped(self, x0: Tensor, bumps: dict[str, Tensor]) -> tuple[Market, Tensor]:
        """An entry of `cega` moves one pair's correlation: L gains dRho L^-1 / 2."""
        market = self.with_curve_bumps(bumps)
        if "cega" in bumps:
            identity = tf.eye(self.assets, dtype=x0.dtype)
            change = 0.5 * (bumps["cega"] + tf.transpose(bumps["cega"])) * (1 - identity)
            if self.root is None:
                root = identity + change
            else:
                root = like(self.root, x0) + change @ tf.linalg.inv(like(self.root, x0))
            market = market.with_loadings(tf.math.l2_normalize(root, axis=1))
        return market, x0

    def unlike(self, *columns: Array) -> Array | None:
        """`traits`: those of the columns, and of the dividends, that differ between assets."""
        yields = curves.accumulated(curves.forward_rates(self.dividend), np.ones(1))[0]
        paid = (
            [] if self.drops is None else [(self.drops.amounts / self.x0 - self.drops.kept).sum(0)]
        )
        abroad = []
        if self.foreign is not None:
            abroad = [self.foreign.drags, curves.accumulated(self.foreign.rates, np.ones(1))[0]]
        differing = [values for values in (*columns, yields, *paid, *abroad) if np.ptp(values) > 0]
        return np.transpose(differing) if differing else None
