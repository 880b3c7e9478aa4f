"""Splits of a contract's shares."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.limits import MAX_SPLITS
from deepbsde_tf.core.parameters import Parameters, Real, key_of, positions
from deepbsde_tf.core.timeline import SAME_TIME
from deepbsde_tf.desk.schema.dates import Calendar


class Split(Parameters):
    """From `date` on, `ratio` shares stand for each earlier one."""

    date: Real
    ratio: Annotated[Real, Field(ge=1e-4, le=1e4)]
    asset: Annotated[str, BeforeValidator(str)] | None = None


def splits_in_years(listed: object, calendar: Calendar) -> tuple[Split, ...] | None:
    if listed is None:
        return None
    if not isinstance(listed, list | tuple) or len(listed) > MAX_SPLITS:
        raise InputError(
            f"splits: must be a list of at most {MAX_SPLITS:,} tables such as "
            '{ asset = "A", date = 2026-06-10, ratio = 4 }'
        )
    found: list[Split] = []
    for place, entry in enumerate(listed, start=1):
        with within(f"splits (entry {place}): "):
            if not isinstance(entry, dict | Split):
                raise InputError("must be a table with a date and a ratio")
            keys = {key_of(key): value for key, value in dict(entry).items() if value is not None}
            if "date" in keys:
                keys["date"] = calendar.time("splits", keys["date"])
            split = Split(**keys)
            if any((each.date, each.asset) == (split.date, split.asset) for each in found):
                raise InputError("stands twice; keep one")
            found.append(split)
    return tuple(found) or None


class Splits:
    """A contract's splits, in the order of a market's assets. Those to come do not count yet."""

    def __init__(
        self, splits: Sequence[Split] | None, names: Sequence[str] | None, assets: int
    ) -> None:
        past = [split for split in splits or () if split.date <= SAME_TIME]
        self.times = np.array([split.date for split in past])
        self._ratios = np.ones((len(past), assets))
        for row, split in zip(self._ratios, past, strict=True):
            place = 0
            if names and split.asset is not None:
                with within("splits: "):
                    (place,) = positions([split.asset], names, "there is no asset")
            elif len(row) > 1:
                raise InputError("splits: need an asset, among the market's names")
            row[place] = split.ratio

    def since(self, times: Array) -> Array:
        """[time, asset]: the shares that one share of each of these times has become."""
        later = self.times > times[:, None] + SAME_TIME
        return np.asarray(np.where(later[..., None], self._ratios, 1.0).prod(axis=1))
