"""Correlated assets, each with a volatility that depends on time and on its own price."""

import dataclasses
import difflib
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache
from typing import ClassVar, Self, TypeVar

import numpy as np
from pydantic import model_validator

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core import pillars
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Array, Tensor
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.limits import MAX_SMILES
from deepbsde_tf.core.parameters import USUAL_VOLATILITY, Keys, name_key
from deepbsde_tf.core.reuse.numeric import Numbers
from deepbsde_tf.desk.markets import term_structures
from deepbsde_tf.desk.markets.backward_equation import OneAsset
from deepbsde_tf.desk.markets.curves import piece_at
from deepbsde_tf.desk.markets.drift import Drift
from deepbsde_tf.desk.markets.equities import Equities
from deepbsde_tf.desk.markets.market import AGEING, BEND, Market
from deepbsde_tf.desk.markets.smile.calibration import Fit
from deepbsde_tf.desk.markets.smile.misfits import misfits
from deepbsde_tf.desk.markets.smile.quotes import Quotes
from deepbsde_tf.desk.markets.smile.responses import Calibration
from deepbsde_tf.desk.markets.smile.splines import SplineTable, cubics_of, in_knots, variance_of
from deepbsde_tf.desk.markets.smile.surface import Surface, as_columns, surface_in_years
from deepbsde_tf.desk.markets.surface_sources import SOURCE_KEYS, with_one_surface
from deepbsde_tf.desk.schema.dates import Calendar
from deepbsde_tf.desk.schema.doubts import Doubt, unusual
from deepbsde_tf.training.settings import STICKY_DELTAS

_STEPS_A_YEAR, _FEWEST_STEPS, _MOST_STEPS = 104, 48, 1040
_NAMED_STRAYS = 5
_OF_THE_FIT = (*STICKY_DELTAS, BEND, AGEING)  # These bumps move the splines and nothing else.
Found = TypeVar("Found")


@lru_cache(2 * MAX_SMILES)
def _recent(data: tuple[object, ...]) -> list[Calibration]:
    """A place for the calibration to these data. The trades of a book meet the same ones often."""
    return []


class LocalVolatility(Equities):
    """dX_j / X_j = (rate - dividend_j) dt + sigma_j(t, X_j) (L dW)_j, fitted to a `surface`.

    The surface is a table with the columns maturity, strike, volatility and, unless it serves all
    assets, name: a dict of columns, a DataFrame, or a list of rows. Its volatilities are Black's,
    on the forward that the rate and the dividends imply. A `chain` of bids and asks, with its
    `chain_exercise` and perhaps its `chain_spot`, gives an asset both its quotes and its dividend
    yield. Any other asset may have a flat `volatility`.
    """

    surface: Surface

    timed_keys: ClassVar[tuple[str, ...]] = (*Equities.timed_keys, "surface")

    @classmethod
    def extra_keys(cls) -> tuple[str, ...]:
        return (*super().extra_keys(), *SOURCE_KEYS)

    @classmethod
    def as_data(cls, fields: Keys, calendar: Calendar) -> Keys:
        fields = super().as_data(fields, calendar)
        if fields.get("surface") is not None:
            with within("surface: "):
                table = term_structures.as_quotes(
                    fields["surface"], calendar, fields.get("spot", 1)
                )
                fields["surface"] = as_columns(table)
        return with_one_surface(fields, calendar)

    @classmethod
    def in_years(cls, fields: Keys, calendar: Calendar) -> Keys:
        fields = super().in_years(fields, calendar)
        if fields.get("surface") is not None:
            with within("surface: "):
                fields["surface"] = surface_in_years(fields["surface"], calendar)
        return fields

    @model_validator(mode="after")
    def _quote_every_asset(self) -> Self:
        if len(self.spot) > MAX_SMILES:
            raise InputError(
                f"assets: local volatility takes up to {MAX_SMILES}, not {len(self.spot)}"
            )
        quoted = self.surface.name
        if quoted is not None and self.names is None:
            if len(self.spot) > 1 or len(set(map(name_key, quoted))) > 1:
                raise InputError("names: are needed, to match the assets to the surface's names")
            self._settle(names=quoted[:1])
        for asset, rows in enumerate(self.rows):
            self._check_quotes(asset, rows)
        return self

    def _check_quotes(self, asset: int, rows: Array) -> None:
        name = repr(self.names[asset]) if self.names else f"asset {asset + 1}"
        if not len(rows):
            raise InputError(f"surface: has no quotes for {name}")
        quotes, spot = self.quotes(asset), self.spot[asset]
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

    def quotes(self, asset: int) -> Quotes:
        return Quotes(*self._columns[:, self.rows[asset]])

    @cached_property
    def _columns(self) -> Array:
        surface = self.surface
        return np.array([surface.maturity, surface.strike, surface.volatility, *surface.sides()])

    def _data(self, asset: int) -> tuple[object, ...]:
        """All that an asset's fit depends on."""
        return (
            *(column.tobytes() for column in dataclasses.astuple(self.quotes(asset))),
            *(type(self), self.rate, self.spot[asset], self.dividend[asset], self.quantos[asset]),
            self.drops and self.drops.times.tobytes(),
            *(table[:, asset].tobytes() for table in (self.drops or ())[1:]),
        )

    def _twins(self) -> list[int]:
        """For each asset, the first with the same data, whose fit serves both."""
        first: dict[object, int] = {}
        return [first.setdefault(self._data(asset), asset) for asset in range(len(self.spot))]

    def for_each_asset(self, function: Callable[[Quotes, Drift], Found]) -> list[Found]:
        twins = self._twins()
        found = {asset: function(self.quotes(asset), self.drift(asset)) for asset in set(twins)}
        return [found[asset] for asset in twins]

    @cached_property
    def calibrations(self) -> list[Calibration]:
        places = [_recent(self._data(asset)) for asset in range(len(self.spot))]
        for asset, place in enumerate(places):
            place += [] if place else [Calibration(self.quotes(asset), self.drift(asset))]
        return [place[0] for place in places]

    @property
    def fits(self) -> list[Fit]:
        return [calibration.fit for calibration in self.calibrations]

    def of_assets(self, places: list[int]) -> Self:
        """With the fits of this market, which are made once."""
        shared, part = [self.calibrations[place] for place in places], super().of_assets(places)
        vars(part)["calibrations"] = shared
        _ = part.fits  # now, and not by each worker that gets a part
        return part

    def keys_of_assets(self, places: list[int]) -> Keys:
        rows = np.unique(np.concatenate([self.rows[place] for place in places]))
        surface: Keys = {k: column and [column[row] for row in rows] for k, column in self.surface}
        return super().keys_of_assets(places) | {"surface": Surface(**surface)}

    def fit(self) -> list[Keys]:
        """Each quote, with the implied volatility that the model gives it under `fitted`."""
        columns = {k: values for k, values in self.surface if values is not None and k != "name"}
        return [
            {
                "name": self.names[asset] if self.names else str(asset + 1),
                **{name: values[row] for name, values in columns.items()},
                "fitted": float(fitted),
            }
            for asset, fit in enumerate(self.fits)
            for row, fitted in zip(self.rows[asset], fit.volatilities, strict=True)
        ]

    @cached_property
    def _starts(self) -> Array:
        """The times at which any asset's local volatility changes, from 0."""
        return np.append(0.0, np.unique([s.maturity for fit in self.fits for s in fit.slices])[:-1])

    @cached_property
    def _own_slices(self) -> list[Array]:
        """For each asset, which of its fit's slices each of the table's is."""
        changes = ([piece.maturity for piece in fit.slices[:-1]] for fit in self.fits)
        return [np.searchsorted(each, self._starts, side="right") for each in changes]

    def _by_slice(self, parts: Iterable[Array]) -> Array:
        """[slice, asset, ...] from each fit's own [slice, ...]."""
        return np.stack([p[own] for p, own in zip(parts, self._own_slices, strict=True)], axis=1)

    @cached_property
    def table(self) -> SplineTable:
        """What paths read."""
        cells = (np.array([dataclasses.astuple(s)[1:] for s in fit.slices]) for fit in self.fits)
        cubics = (cubics_of(fit.values) for fit in self.fits)
        return SplineTable(self._starts, self._by_slice(cells), self._by_slice(cubics))

    def _responses(self, name: str) -> list[Array]:
        """Of each asset's fit. A quanto's quotes do not depend on the trade's own rate."""
        return [
            calibration.response(name) * (quanto is None or not name.startswith("rho"))
            for calibration, quanto in zip(self.calibrations, self.quantos, strict=True)
        ]

    @cached_property
    def refits(self) -> dict[str, Tensor] | None:
        """The change in the table's cubics with all of an asset's quotes, and with the rate."""
        return {k: self._by_slice(map(cubics_of, self._responses(k))) for k in ("vega", "rho")}

    def numbers(self) -> Numbers:
        return super().numbers() | {"table": self.table, "refits": self.refits}

    def sampled_on_grid(self, times: Array) -> Self:
        starts, *columns = self.table
        slices = piece_at(starts, times, times)
        table = type(self.table)(times, *(column[slices] for column in columns))
        return super().sampled_on_grid(times).with_numbers({"table": table, "refits": None})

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
        moved = x * ops.exp(self.growth(t, h, x) + self._log_noise(t, h, x, xi))
        return self.after_dividends(t, h, moved)

    def innovation(self, t: Tensor, h: Tensor, x: Tensor, xi: Tensor) -> Tensor:
        return x * (ops.exp(self._log_noise(t, h, x, xi)) - 1)

    def local_volatility(self, t: Tensor, x: Tensor) -> Tensor:
        return self.table.volatility(t, self.features(t, x)) * x

    def one_asset(self) -> OneAsset | None:
        return self.with_variance(variance_of(self.fits[0].slices, self.table.cubics[:, 0]))

    def traits(self) -> Array | None:
        return self.unlike(
            np.array([np.median(np.take(self.surface.volatility, r)) for r in self.rows])
        )

    def bumped(self, x0: Tensor, bumps: dict[str, Tensor]) -> tuple[Market, Tensor]:
        """Every bump fits the surface again, to first order."""
        assert self.refits is not None, "a saved run's table is not bumped"
        market, x0 = super().bumped(x0, bumps)
        cubics = like(self.table.cubics, x0)
        further = (
            "dividend_rho",
            *pillars.NAMES,
            *_OF_THE_FIT,
        )  # the kernel's alone, and so arrays
        for name in (name for name in further if np.any(bumps.get(name, 0))):
            sizes = [bumps[name]] * len(self.spot) if name == "rho_buckets" else bumps[name]
            changes = map(np.tensordot, sizes, self._responses(name), map(np.ndim, sizes))
            cubics = cubics + self._by_slice(map(cubics_of, changes))
        for name in (name for name in self.refits if name in bumps):
            cubics = cubics + like(self.refits[name], x0) * ops.by_row(bumps[name])[..., None]
        return market.with_numbers({"table": self.table._replace(cubics=cubics)}), x0

    def risk_shapes(self) -> dict[str, tuple[int, ...]]:
        return super().risk_shapes() | dict.fromkeys(_OF_THE_FIT, (len(self.spot),))

    def greeks_that_refit(self) -> tuple[str, ...]:
        return ("delta", "gamma", "theta")

    def bucket_leverage(self) -> Array:
        return np.array([np.abs(each).max(axis=(2, 3)) for each in self._responses("vega_buckets")])

    def moves_fit_alone(self, name: str) -> bool:
        return name in (*_OF_THE_FIT, "vega_buckets")

    def quote_sensitivities(self, names: list[str], slopes: Array | float) -> dict[str, Array]:
        in_values = in_knots(np.resize(slopes, self.table.cubics.shape))
        found: dict[str, list[Array]] = {name: [] for name in names}
        for asset, calibration in enumerate(self.calibrations):
            own = np.zeros_like(calibration.fit.values)
            np.add.at(own, self._own_slices[asset], in_values[:, asset])
            for name, by_asset in found.items():
                by_asset.append(np.einsum("...sk,sk->...", calibration.response(name), own))
        return {name: np.array(by_asset) for name, by_asset in found.items()}

    def _keys_in_old_shares(self, splits: Array) -> Keys:
        strikes = np.array(self.surface.strike)
        for rows, ratio in zip(self.rows, splits, strict=True):
            strikes[rows] = np.take(self.surface.strike, rows) * ratio
        surface = self.surface.replace(strike=strikes.tolist())
        return super()._keys_in_old_shares(splits) | {"surface": surface}

    def raised_volatilities(self, shifts: Array) -> Keys:
        """The quotes stay with their strikes, and the surface is fitted again."""
        if not np.ptp(shifts):
            return {"surface": self.surface.raised(np.full(len(self.surface.strike), shifts[0]))}
        rows, counts = np.concatenate(self.rows), list(map(len, self.rows))
        columns: Keys = {k: column and [column[row] for row in rows] for k, column in self.surface}
        names = self.names or [str(asset + 1) for asset in range(len(counts))]
        columns["name"] = np.repeat(names, counts).tolist()
        return {"names": names, "surface": Surface(**columns).raised(np.repeat(shifts, counts))}

    def caveats(self) -> list[str]:
        surface = self.surface
        found = (
            [] if surface.bid else unusual("volatility", surface.volatility, 2 * USUAL_VOLATILITY)
        )
        for asset in sorted(set(self._twins())):
            name = self.names[asset] if self.names else str(asset + 1)
            found += misfits(name, self.quotes(asset), self.drift(asset), self.fits[asset])
        return found + self._stray_names() + super().caveats()

    def _stray_names(self) -> list[str]:
        """A table may hold other assets' quotes, but a few under a similar name are a slip."""
        used, found = {name_key(name): name for name in self.names or ()}, list[str]()
        fewest = min(map(len, self.rows))
        for name, count in Counter(self.surface.name or ()).items():
            if name_key(name) not in used and count < fewest / 2:
                for key in difflib.get_close_matches(name_key(name), used, n=1, cutoff=0.75):
                    cause = (
                        f"has {count} quote(s) under the name {name!r}; if they are of "
                        f"{used[key]!r}, spell the name so"
                    )
                    found.append(Doubt("surface", cause, is_confirmable=True))
        return found[:_NAMED_STRAYS]
