"""A table of implied volatilities, from the forms in which users give one."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError, check_keys
from deepbsde_tf.core.limits import MAX_MATURITY, MAX_QUOTES
from deepbsde_tf.core.parameters import Keys, Listed, Parameters, Positive, Volatility, key_of
from deepbsde_tf.desk.markets import curves
from deepbsde_tf.desk.schema.dates import Calendar, date_of

_COLUMNS = ("maturity", "strike", "volatility", "name")


class Surface(Parameters):
    """Implied volatilities: one entry in each column for each quote."""

    maturity: Annotated[tuple[Annotated[Positive, Field(le=MAX_MATURITY)], ...], Listed]
    strike: Annotated[tuple[Positive, ...], Listed]
    volatility: Annotated[tuple[Annotated[Volatility, Field(gt=0)], ...], Listed]
    name: Annotated[tuple[Annotated[str, BeforeValidator(str)], ...], Listed] | None = None
    bid: Annotated[tuple[Volatility, ...], Listed] | None = None
    ask: Annotated[tuple[Volatility, ...], Listed] | None = None

    @model_validator(mode="after")
    def _have_whole_rows(self) -> Self:
        lengths = {len(column) for _, column in self if column is not None}
        if len(lengths) > 1 or not 0 < len(self.strike) <= MAX_QUOTES:
            raise InputError(f"its columns must have one length, of 1 to {MAX_QUOTES} quotes")
        if (self.bid is None) != (self.ask is None) or np.any(np.greater(*self.sides())):
            raise InputError("bid: needs an ask on every row, and one that is no lower")
        return self

    def sides(self) -> tuple[Array, Array]:
        """The volatilities of the bids and of the asks; a quote without them has no spread."""
        return np.array(self.bid or self.volatility), np.array(self.ask or self.volatility)

    def raised(self, shifts: Array) -> Self:
        """With a shift added to each quote."""
        moved = {}
        for name, floor in {"volatility": -np.inf, "bid": 0.0, "ask": 0.0}.items():
            pairs = zip(getattr(self, name) or (), shifts.tolist(), strict=False)
            moved[name] = [max(curves.raised(each, shift), floor) for each, shift in pairs] or None
        return self.replace(**moved)


def as_columns(table: Any) -> Keys:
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
    check_keys(columns, [*Surface.model_fields, "moneyness", "delta"])
    return columns


def surface_in_years(columns: Keys, calendar: Calendar) -> Surface:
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
