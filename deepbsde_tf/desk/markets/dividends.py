"""Dividends on known dates, in cash or as a fraction of the price."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.backend import Tensor
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.limits import MAX_DIVIDENDS
from deepbsde_tf.core.parameters import NonNegative, Parameters, Positive, key_of, positions, share
from deepbsde_tf.desk.markets.curves import slack
from deepbsde_tf.desk.schema.dates import Calendar


class Dividend(Parameters):
    time: Positive
    amount: NonNegative | None = None
    fraction: Annotated[NonNegative, Field(lt=1), share(1.0)] | None = None
    asset: Annotated[str, BeforeValidator(str)] | None = None  # a name; all assets if there is none

    @model_validator(mode="after")
    def _be_one_or_the_other(self) -> Self:
        if (self.amount is None) == (self.fraction is None):
            raise InputError("a dividend has either an amount or a fraction")
        return self


def dividends_in_years(listed: Any, calendar: Calendar) -> tuple[Dividend, ...] | None:
    """The dividends that are still to come. Today's is already out of the spot."""
    if listed is None:
        return None
    if not isinstance(listed, list | tuple) or len(listed) > MAX_DIVIDENDS:
        raise InputError(
            f"dividends: must be a list of at most {MAX_DIVIDENDS} tables such as "
            "{ time = 0.5, amount = 2 }; for a yield, the key is dividend"
        )
    found = []
    for place, entry in enumerate(listed, start=1):
        with within(f"dividends (entry {place}): "):
            if not isinstance(entry, dict | Dividend):
                raise InputError("must be a table with a time; for a yield, the key is dividend")
            fields = {key_of(k): v for k, v in dict(entry).items() if v is not None and v == v}
            if "time" in fields:
                fields["time"] = calendar.time("dividends", fields["time"])
            if fields.get("time", 1) > 0:
                found.append(Dividend(**fields))
    if len(found) < len(listed):
        dropped = len(listed) - len(found)
        calendar.notes.append(f"Dropped {dropped} past dividend(s).")
    return tuple(found) or None


class Drops(NamedTuple):
    """The dividends by date: arrays or tensors."""

    times: Tensor  # [date]
    kept: Tensor  # [date, asset]: ln(1 - fraction)
    amounts: Tensor  # [date, asset]

    def apply(self, t: Tensor, h: Tensor, prices: Tensor) -> Tensor:
        """Prices [row, asset] after the dividends of (t, t + h]: the fraction, then the cash."""

        def due(by: Tensor) -> Tensor:
            reached = like(self.times, prices)[None] <= ops.by_row(by + slack(by, prices))
            return like(reached, prices)

        start = like(t, prices)
        paid = due(start + like(h, prices)) - due(start)
        kept, amounts = (paid @ like(each, prices) for each in (self.kept, self.amounts))
        return ops.relu(prices * ops.exp(kept) - amounts)


def drops_of(
    dividends: Sequence[Dividend] | None, names: Sequence[str] | None, assets: int
) -> Drops | None:
    if not dividends:
        return None
    times = np.unique([dividend.time for dividend in dividends])
    kept, amounts = np.zeros((2, len(times), assets))
    for dividend in dividends:
        payers: Any = slice(None)
        if dividend.asset is not None:
            if names is None:
                raise InputError(f"dividends: {dividend.asset!r} needs the assets to have names")
            with within("dividends: "):
                payers = positions([dividend.asset], names, "there is no asset")
        row = np.searchsorted(times, dividend.time)
        kept[row, payers] += np.log1p(-(dividend.fraction or 0.0))
        amounts[row, payers] += dividend.amount or 0.0
    return Drops(times, kept, amounts)
