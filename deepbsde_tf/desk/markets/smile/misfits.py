"""What a user should know of how a fit meets one asset's quotes."""

from functools import partial

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.desk.markets.drift import Drift
from deepbsde_tf.desk.markets.smile.calibration import Fit
from deepbsde_tf.desk.markets.smile.quotes import Quotes, arbitrages

_POOR_FIT, _NOISES = 0.0015, 3  # an error in a volatility, and in its noise, that draws a warning
_NAMED_QUOTES = 5


def _named(asset: str, quotes: Quotes, row: int) -> str:
    return f"asset {asset}, maturity {quotes.maturities[row]:.4g}, strike {quotes.strikes[row]:g}"


def _beyond(quotes: Quotes, fit: Fit) -> Array:
    return np.asarray(np.maximum(quotes.bids - fit.volatilities, fit.volatilities - quotes.asks))


def share_inside(asset: str, quotes: Quotes, fit: Fit) -> str:
    beyond = _beyond(quotes, fit)
    worst = _named(asset, quotes, int(beyond.argmax()))
    worst = f"; the worst is {100 * beyond.max():.2f} points of volatility outside, at {worst}"
    return (
        f"The fit prices {np.mean(beyond <= 0):.1%} of {len(beyond):,} quotes inside their bid and "
        f"ask{worst if beyond.max() > 0 else ''}."
    )


def misfits(asset: str, quotes: Quotes, drift: Drift, fit: Fit) -> list[str]:
    named = partial(_named, asset, quotes)
    found, errors = [], np.abs(fit.volatilities - quotes.volatilities)
    crossed = [f"{named(row)} ({kind})" for kind, row in arbitrages(quotes, drift)]
    if crossed:
        more = f", and {len(crossed) - _NAMED_QUOTES} more" * (len(crossed) > _NAMED_QUOTES)
        found.append(
            "These quotes allow an arbitrage, and the fit passes them by: "
            f"{'; '.join(crossed[:_NAMED_QUOTES])}{more}."
        )
    poor = (errors > _POOR_FIT) & (np.abs(fit.errors) > _NOISES)
    if quotes.has_spreads:
        found += [share_inside(asset, quotes, fit)] * bool(_beyond(quotes, fit).max() > 0)
    elif poor.any():
        row = int(np.where(poor, errors, 0).argmax())
        found.append(
            f"The fit misses {poor.sum()} of {len(poor)} quotes by more than their noise, and by "
            f"up to {100 * errors[row]:.2f} points of volatility, at {named(row)}; `check` lists "
            "all."
        )
    return found
