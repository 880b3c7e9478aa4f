"""Greeks across jumps that no ramp smooths: central differences of the kernel's payouts."""

import dataclasses
from collections.abc import Callable

import numpy as np

from deepbsde_tf.core import pillars
from deepbsde_tf.core.backend import Array
from deepbsde_tf.desk.greeks.bumps import CHECKED_SHARE, difference_sizes
from deepbsde_tf.desk.kernel.payouts import Payouts, Scenario
from deepbsde_tf.desk.kernel.program.executable import Draw
from deepbsde_tf.training.settings import STICKY_DELTAS

_BUCKET_BUMP = 0.3  # the most that a bucket moves ln sigma
# Offsets and weights, both with a bias of second order. Time cannot go back from today.
_CENTRAL, _FORWARD = ((-1, -0.5), (1, 0.5)), ((0, -1.5), (1, 2.0), (2, -0.5))


class KernelDifferences:
    """The policy stays what it is, which costs nothing to first order."""

    def __init__(self, payouts: Payouts, names: list[str]) -> None:
        trade = payouts.trade
        shapes = {"delta": (trade.assets,), **trade.risk_shapes()}
        self._payouts, self._shapes = payouts, {name: shapes[name] for name in names}
        sizes = difference_sizes(trade, payouts.fine, payouts.dtype)
        sizes |= dict.fromkeys(STICKY_DELTAS, sizes["delta"])
        sizes |= dict.fromkeys(("dividend_rho", "rho_buckets"), sizes["rho"])
        if "vega_buckets" in names:
            sizes["vega_buckets"] = _BUCKET_BUMP / np.maximum(trade.market.bucket_leverage(), 1)
        self._bumps = [
            (name, place, CHECKED_SHARE * float(np.broadcast_to(sizes[name], shape)[place]))
            for name, shape in self._shapes.items()
            for places in [trade.bucket_places(name) if name in pillars.NAMES else None]
            for place in np.ndindex(shape)
            if (place[0] < place[1] if name == "cega" else places is None or places[place])
        ]
        self._moved: dict[tuple[object, ...], Callable[[Draw, int, float], Array]] = {}

    @property
    def passes(self) -> int:
        return 2 * len(self._bumps)

    def __call__(
        self, draw: Draw, count: int, smoothing_width: int, margin: float
    ) -> dict[str, Array]:
        found = {name: np.zeros(shape) for name, shape in self._shapes.items()}
        for name, place, size in self._bumps:
            for offset, weight in _FORWARD if name == "theta" else _CENTRAL:
                key = name, place, offset * smoothing_width * size
                if key not in self._moved:
                    self._moved[key] = self._values(*key)
                mean = self._moved[key](draw, count, margin).mean(dtype=float)
                for entry in _entries(name, place):
                    found[name][entry] += weight * mean / (smoothing_width * size)
        return found

    def _values(
        self, name: str, place: tuple[int, ...], size: float
    ) -> Callable[[Draw, int, float], Array]:
        payouts, bump = self._payouts, np.zeros(self._shapes[name])
        for entry in _entries(name, place):
            bump[entry] = size
        if name != "delta":
            payouts = dataclasses.replace(payouts, moved=self._scenario(name, bump))

        def values(draw: Draw, count: int, margin: float) -> Array:
            shift = np.tile(bump, (count, 1)) if name in ("delta", *STICKY_DELTAS) else None
            return payouts.values(draw, count, shift, margin)[:, 0]

        return values

    def _scenario(self, name: str, bump: Array) -> Scenario:
        market, x0, _ = self._payouts.scenario
        if name == "theta":
            return Scenario(market, x0, float(bump))
        if name == "cega":
            root = market.loadings()
            root = np.eye(len(bump)) if root is None else root
            values, vectors = np.linalg.eigh(root @ root.T + bump)
            return Scenario(market.with_loadings(vectors * np.sqrt(values) @ vectors.T), x0)
        market, (x0,) = market.bumped(x0[None], {name: bump})
        return Scenario(market, x0)


def _entries(name: str, place: tuple[int, ...]) -> list[tuple[int, ...]]:
    return [place, place[::-1]] if name == "cega" else [place]
