"""Assets in another currency, whose prices are paid as if they were in the trade's."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field

from deepbsde_tf.core.backend import Tensor
from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.limits import MAX_ASSETS
from deepbsde_tf.core.parameters import Parameters, Real, Volatility, key_of, positions, share
from deepbsde_tf.desk.markets import curves
from deepbsde_tf.desk.markets.curves import RateOrCurve, Rates
from deepbsde_tf.desk.schema.dates import Calendar


class Quanto(Parameters):
    """The exchange rate is the price of the asset's currency in the trade's."""

    asset: Annotated[str, BeforeValidator(str)] | None = None  # a name; all assets if there is none
    rate: RateOrCurve
    fx_volatility: Volatility
    fx_correlation: Annotated[Real, Field(ge=-1, le=1), share()]


def quantos_in_years(listed: object, calendar: Calendar) -> tuple[Quanto, ...] | None:
    if listed is None:
        return None
    listed = [listed] if isinstance(listed, dict | Quanto) else listed
    if not isinstance(listed, list | tuple) or len(listed) > MAX_ASSETS:
        raise InputError(
            'quanto: must be a list of tables such as { asset = "A", rate = 0.02, '
            "fx_volatility = 0.1, fx_correlation = -0.2 }, at most one for each asset"
        )
    found = []
    for place, entry in enumerate(listed, start=1):
        with within(f"quanto (entry {place}): "):
            if not isinstance(entry, dict | Quanto):
                raise InputError("must be a table with rate, fx_volatility and fx_correlation")
            fields = {key_of(key): value for key, value in dict(entry).items()}
            if "rate" in fields:
                fields["rate"] = curves.rates_in_years("rate", fields["rate"], calendar)
            found.append(Quanto(**fields))
    return tuple(found) or None


def by_asset(
    quantos: Sequence[Quanto], names: Sequence[str] | None, assets: int
) -> list[Quanto | None]:
    found: list[Quanto | None] = [None] * assets
    for quanto in quantos:
        places: Sequence[int] = range(assets)
        if quanto.asset is not None:
            if names is None:
                raise InputError(f"quanto: {quanto.asset!r} needs the assets to have names")
            with within("quanto: "):
                places = positions([quanto.asset], names, "there is no asset")
        for place in places:
            if found[place] is not None:
                raise InputError(
                    f"quanto: asset {names[place] if names else place + 1} has two entries"
                )
            found[place] = quanto
    return found


class Foreign(NamedTuple):
    """The quantos as compiled code reads them: each has a column for each asset."""

    mask: Tensor  # 1 for a quanto asset
    rates: Rates
    drags: Tensor  # fx_correlation fx_volatility

    @classmethod
    def of(cls, quantos: Sequence[Quanto | None]) -> "Foreign":
        return cls(
            np.array([float(each is not None) for each in quantos]),
            curves.forward_rates(tuple(each.rate if each else 0.0 for each in quantos)),
            np.array(
                [each.fx_correlation * each.fx_volatility if each else 0.0 for each in quantos]
            ),
        )
