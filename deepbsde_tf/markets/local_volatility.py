"""Correlated assets, each with a volatility that depends on time and on its own price."""

import dataclasses
import difflib
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self, TypeVar

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from deepbsde_tf._backend import Array, Tensor, tf
from deepbsde_tf.dates import Calendar, date_of
from deepbsde_tf.errors import InputError, check_keys, within
from deepbsde_tf.limits import MAX_MATURITY, MAX_QUOTES, MAX_SMILES
from deepbsde_tf.markets import curves, term_structures
from deepbsde_tf.markets.equities import Equities
from deepbsde_tf.markets.market import Market
from deepbsde_tf.markets.smile.calibration import Fit, calibrate
from deepbsde_tf.markets.smile.quotes import Drift, Quotes, arbitrages
from deepbsde_tf.markets.smile.splines import SplineTable, cubics_of
from deepbsde_tf.parameters import (
    USUAL_VOLATILITY,
    Keys,
    Listed,
    Parameters,
    Positive,
    Volatility,
    key_of,
    name_key,
    unusual,
)
from deepbsde_tf.reuse.numeric import Numbers
from deepbsde_tf.tensors import like

_STEPS_A_YEAR, _FEWEST_STEPS, _MOST_STEPS = 104, 48, 1040
_POOR_FIT, _NOISES = 0.0015, 3  # an error in a volatility, and in its noise, that draws a warning
_NAMED_QUOTES = 5
Found = TypeVar("Found")
_COLUMNS = ("maturity", "strike", "volatility", "name")


class Surface(Parameters):
    """Implied volatilities: one entry in each column for each quote."""

    maturity: Annotated[tuple[Annotated[Positive, Field(le=MAX_MATURITY)], ...], Listed]
    strike: Annotated[tuple[Positive, ...], Listed]
    volatility: Annotated[tuple[Annotated[Volatility, Field(gt=0)], ...], Listed]
    name: Annotated[tuple[Annotated[str, BeforeValidator(str)], ...], Listed] | None = None

    @model_validator(mode="after")
    def _have_whole_rows(self) -> Self:
        lengths = {len(column) for _, column in self if column is not None}
        if len(lengths) > 1 or not 0 < len(self.strike) <= MAX_QUOTES:
            raise InputError(f"its columns must have one length, of 1 to {MAX_QUOTES} quotes")
        return self


class LocalVolatility(Equities):
    """dX_j / X_j = (rate - dividend_j) dt + sigma_j(t, X_j) (L dW)_j, fitted to a `surface`.

    The surface is a table with the columns maturity, strike, volatility and, unless it serves all
    assets, name: a dict of columns, a DataFrame, or a list of rows. Its volatilities are Black's,
    on the forward that the rate and the dividends imply.
    """

    surface: Surface

    timed_keys: ClassVar[tuple[str, ...]] = (*Equities.timed_keys, "surface")

    @classmethod
    def as_data(cls, fields: Keys, calendar: Calendar) -> Keys:
        fields = super().as_data(fields, calendar)
        if fields.get("surface") is not None:
            with within("surface: "):
                table = term_structures.as_quotes(
                    fields["surface"], calendar, fields.get("spot", 1)
                )
                fields["surface"] = _columns(table)
        return fields

    @classmethod
    def in_years(cls, fields: Keys, calendar: Calendar) -> Keys:
        fields = super().in_years(fields, calendar)
        if fields.get("surface") is not None:
            with within("surface: "):
                fields["surface"] = _surface(fields["surface"], calendar)
        return fields

    @model_validator(mode="after")
    def _quote_every_asset(self) -> Self:
        if len(self.spot) > MAX_SMILES:
            raise InputError(
                f"assets: local volatility takes up to {MAX_SMILES}, not {len(self.spot)}"
            )
        quoted = self.surface.name
        if quoted is not None and self.names is None:
            if len(self.spot) > 1 or len(set(quoted)) > 1:
                raise InputError("names: are needed, to match the assets to the surface's names")
            self._settle(names=quoted[:1])
        for asset, rows in enumerate(self.rows):
            self._check_quotes(asset, rows)
        return self

    def _check_quotes(self, asset: int, rows: Array) -> None:
        name = repr(self.names[asset]) if self.names else f"asset {asset + 1}"
        if not len(rows):
            raise InputError(f"surface: has no quotes for {name}")
        quotes, spot = self._quotes(asset), self.spot[asset]
        pairs, counts = np.unique([quotes.maturities, quotes.strikes], axis=1, return_counts=True)
        if counts.max() > 1:
            maturity, strike = pairs[:, counts.argmax()]
            raise InputError(
                f"surface: {name} has two quotes at maturity {maturity:g}, strike {strike:g}"
            )
        if quotes.strikes.max() < spot / 2 or quotes.strikes.min() > 2 * spot:
            raise InputError(
                f"surface: the strikes of {name} run from {quotes.strikes.min():g} to "
                f"{quotes.strikes.max():g}, far from its spot {spot:g}; strikes are prices, not "
                "shares of the spot, and a column 'name' gives each asset its own"
            )

    @cached_property
    def rows(self) -> list[Array]:
        """For each asset, the indices of its quotes."""
        if self.surface.name is None:
            return [np.arange(len(self.surface.strike))] * len(self.spot)
        keys = np.array([name_key(name) for name in self.surface.name])
        return [np.flatnonzero(keys == name_key(name)) for name in self.names or ()]

    def _quotes(self, asset: int) -> Quotes:
        columns = (self.surface.maturity, self.surface.strike, self.surface.volatility)
        return Quotes(*(np.array(column)[self.rows[asset]] for column in columns))

    def _drift(self, asset: int) -> Drift:
        quanto = self.quantos[asset]  # its options are quoted in its own currency
        own_rate = self.rate if quanto is None else quanto.rate
        rate, dividend = (curves.forward_rates(v) for v in (own_rate, self.dividend[asset]))
        drops = self.drops or (np.empty(0), *np.empty((2, 0, len(self.spot))))
        paid_times, kept, amounts = drops[0], drops[1][:, asset], drops[2][:, asset]

        def growth(times: Array) -> Array:
            carry = curves.accumulated(rate, times) - curves.accumulated(dividend, times)
            fractions = (paid_times <= times[:, None] + 1e-9) @ kept
            return np.asarray(carry[:, 0] + fractions)

        return Drift(self.spot[asset], growth, paid_times[amounts > 0], amounts[amounts > 0])

    def _twins(self) -> list[int]:
        """For each asset, the first with the same data, whose fit serves both."""
        first: dict[Any, int] = {}
        keys = (
            (
                *(column.tobytes() for column in dataclasses.astuple(self._quotes(asset))),
                self.spot[asset],
                self.dividend[asset],
                self.quantos[asset],
                *(table[:, asset].tobytes() for table in (self.drops or ())[1:]),
            )
            for asset in range(len(self.spot))
        )
        return [first.setdefault(key, asset) for asset, key in enumerate(keys)]

    def for_each_asset(self, function: Callable[[Quotes, Drift], Found]) -> list[Found]:
        twins = self._twins()
        found = {asset: function(self._quotes(asset), self._drift(asset)) for asset in set(twins)}
        return [found[asset] for asset in twins]

    @cached_property
    def fits(self) -> list[Fit]:
        return self.for_each_asset(calibrate)

    def fit(self) -> list[Keys]:
        """Each quote, with the implied volatility that the model gives it under `fitted`."""
        return [
            {
                "name": self.names[asset] if self.names else str(asset + 1),
                **{column: getattr(self.surface, column)[row] for column in _COLUMNS[:3]},
                "fitted": float(fitted),
            }
            for asset, fit in enumerate(self.fits)
            for row, fitted in zip(self.rows[asset], fit.volatilities, strict=True)
        ]

    @cached_property
    def _starts(self) -> Array:
        """The times at which any asset's local volatility changes, from 0."""
        return np.append(0.0, np.unique([s.maturity for fit in self.fits for s in fit.slices])[:-1])

    def _by_slice(self, part: Callable[[Fit], Array]) -> Array:
        """[slice, asset, ...] from each fit's own [slice, ...]."""
        columns = []
        for fit in self.fits:
            changes = [piece.maturity for piece in fit.slices[:-1]]
            columns.append(part(fit)[np.searchsorted(changes, self._starts, side="right")])
        return np.stack(columns, axis=1)

    @cached_property
    def table(self) -> SplineTable:
        """What paths read."""
        cells = self._by_slice(
            lambda fit: np.array([dataclasses.astuple(s)[1:] for s in fit.slices])
        )
        return SplineTable(self._starts, cells, self._by_slice(lambda fit: cubics_of(fit.values)))

    @cached_property
    def refits(self) -> dict[str, Tensor] | None:
        """The change in the table's cubics with all of an asset's quotes, and with the rate."""
        at_home = np.array([quanto is None for quanto in self.quantos])
        return {
            "vega": self._by_slice(lambda fit: cubics_of(fit.vega)),
            "rho": self._by_slice(lambda fit: cubics_of(fit.rho)) * at_home[:, None, None],
        }

    def numbers(self) -> Numbers:
        return super().numbers() | {"table": self.table, "refits": self.refits}

    def event_times(self) -> Array:
        return np.append(super().event_times(), self.table.starts[1:])

    def default_steps(self, maturity: float) -> int:
        return int(np.clip(np.ceil(_STEPS_A_YEAR * maturity), _FEWEST_STEPS, _MOST_STEPS))

    def volatility_integral(self, t: Tensor, h: Tensor, x: Tensor) -> Tensor:
        return h * self.table.volatility(t, self.features(t, x))

    def _log_noise(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        y, growth = self.features(t, x), self.growth(t, h, x)
        return self.table.log_noise(t, h, y, growth, self.correlate(xi))

    def step(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        moved = x * tf.exp(self.growth(t, h, x) + self._log_noise(t, h, x, xi))
        return self.after_dividends(t, h, moved)

    def innovation(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        return x * (tf.exp(self._log_noise(t, h, x, xi)) - 1)

    def local_volatility(self, t: Tensor, x: Tensor) -> Tensor:
        return self.table.volatility(t, self.features(t, x)) * x

    def traits(self) -> Array | None:
        return self.unlike(
            np.array([np.median(np.take(self.surface.volatility, r)) for r in self.rows])
        )

    def bumped(self, x0: Tensor, bumps: dict[str, Tensor]) -> tuple[Market, Tensor]:
        """Vega and rho refit the surface, to first order; delta leaves it where it is."""
        market, x0 = super().bumped(x0, bumps)
        cubics = like(self.table.cubics, x0)
        assert self.refits is not None, "a saved run's table is not bumped"
        if "vega" in bumps:
            cubics += like(self.refits["vega"], x0) * bumps["vega"][:, None, None]
        if "rho" in bumps:
            cubics += like(self.refits["rho"], x0) * bumps["rho"]
        return market.with_numbers({"table": self.table._replace(cubics=cubics)}), x0

    def shifted(self, spot: float, volatility: float) -> Market:
        """The quotes stay with their strikes, and the surface is fitted again."""
        quotes = [curves.raised(each, volatility) for each in self.surface.volatility]
        return self.replace(
            spot=self.x0 * (1 + spot), surface=self.surface.replace(volatility=quotes)
        )

    def caveats(self) -> list[str]:
        found = unusual("volatility", self.surface.volatility, 2 * USUAL_VOLATILITY)
        fit, first = self.fit(), np.cumsum([0, *map(len, self.rows)])
        crossed = [
            f"{_quote_name(fit[first[asset] + index])} ({kind})"
            for asset in sorted(set(self._twins()))
            for kind, index in arbitrages(self._quotes(asset), self._drift(asset))
        ]
        if crossed:
            more = f", and {len(crossed) - _NAMED_QUOTES} more" * (len(crossed) > _NAMED_QUOTES)
            found.append(
                f"These quotes allow an arbitrage, and the fit passes them by: "
                f"{'; '.join(crossed[:_NAMED_QUOTES])}{more}."
            )
        errors = np.abs([quote["fitted"] - quote["volatility"] for quote in fit])
        noises = np.abs(np.concatenate([each.errors for each in self.fits]))
        poor = (errors > _POOR_FIT) & (noises > _NOISES)
        if poor.any():
            worst = np.where(poor, errors, 0).argmax()
            found.append(
                f"The fit misses {poor.sum()} of {len(fit)} quotes by more than their noise, and "
                f"by up to {100 * errors[worst]:.2f} points of volatility, at "
                f"{_quote_name(fit[worst])}; `check` lists all."
            )
        return found + self._stray_names() + super().caveats()

    def _stray_names(self) -> list[str]:
        """A table may hold other assets' quotes, but a few under a similar name are a slip."""
        used, found = {name_key(name): name for name in self.names or ()}, []
        fewest = min(map(len, self.rows))
        for name, count in Counter(self.surface.name or ()).items():
            if name_key(name) not in used and count < fewest / 2:
                for key in difflib.get_close_matches(name_key(name), used, n=1, cutoff=0.75):
                    found.append(
                        f"{count} quote(s) under the name {name!r} were not used; if they are of "
                        f"{used[key]!r}, spell the name so."
                    )
        return found[:_NAMED_QUOTES]


def _quote_name(quote: Keys) -> str:
    return f"asset {quote['name']}, maturity {quote['maturity']:.4g}, strike {quote['strike']:g}"


def _columns(table: Any) -> Keys:
    if isinstance(table, Surface):
        return dict(table)
    if hasattr(table, "columns"):
        table = {column: table[column].tolist() for column in table.columns}
    elif isinstance(table, list | tuple | np.ndarray) and len(table):
        try:
            records = [
                r if isinstance(r, dict) else dict(zip(_COLUMNS, r, strict=False)) for r in table
            ]
            table = {column: [record[column] for record in records] for column in records[0]}
        except (KeyError, TypeError):
            raise InputError("each row needs a maturity, a strike and a volatility") from None
    if not isinstance(table, dict):
        raise InputError("must be a table with the columns maturity, strike and volatility")
    columns = {key_of(key): values for key, values in table.items()}
    check_keys(columns, _COLUMNS)
    return columns


def _surface(columns: Keys, calendar: Calendar) -> Surface:
    """With maturities in years, and without the quotes whose dates are past."""
    if np.ndim(np.asarray(columns.get("maturity"), object)) != 1:
        return Surface(**columns)
    stated = list(columns["maturity"])
    years = {each: calendar.time("surface", each) for each in set(stated)}
    expired = {each for each, time in years.items() if time <= 0 and date_of(each)}
    kept = [row for row, each in enumerate(stated) if each not in expired]
    columns = columns | {"maturity": [years[each] for each in stated]}
    if expired and kept:
        calendar.notes.append(f"Dropped {len(stated) - len(kept)} quote(s) that have expired.")
        columns = {
            key: np.asarray(values, object)[kept].tolist()
            if np.size(values) == len(stated)
            else values
            for key, values in columns.items()
        }
    return Surface(**columns)
