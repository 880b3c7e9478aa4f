"""Greeks across jumps: central differences of the method's estimate, on the same random numbers.

Paths do not feel a jump's derivative, but a bumped path that crosses it does. The policy stays
fixed, which costs nothing to first order, and the martingale removes most of the noise.
"""

import math

import numpy as np

from deepbsde_tf._backend import Array, Tensor, compiled, tf
from deepbsde_tf.engine.cluster import Cluster
from deepbsde_tf.engine.evaluation import Evaluator
from deepbsde_tf.engine.run import Run
from deepbsde_tf.engine.scheme import Columns
from deepbsde_tf.engine.streams import Stream
from deepbsde_tf.greeks.pathwise import (
    smallest_eigenvalue,
    spot_bumps,
    spot_volatility,
    usual_chunks,
)
from deepbsde_tf.methods.policy import TradeScheme
from deepbsde_tf.simulation.resolved import ResolvedTrade

# A larger bump has less noise and more bias. These leave a bias below 0.5% on a digital option.
_SPOT_BUMP = 0.15  # of a standard deviation by the first date of decision or payment
_VOLATILITY_BUMP = 0.07  # of the volatility
_RATE_BUMP, _LARGEST_RATE_BUMP = 0.1, 0.02  # moves the forward by this much of a deviation
_TIME_BUMP = 0.15  # of the time until something first happens
_CORRELATION_BUMP = 0.05
_ERROR = 0.002  # the relative standard error aimed at, by vector norm
_FEWEST_PATHS = 2048  # for each bumped parameter


class Differences:
    """`evaluate(run, stream, chunks, bumps)` averages Y_0(+bumps) - Y_0(-bumps)."""

    def __init__(
        self, scheme: TradeScheme, cluster: Cluster, shapes: dict[str, tuple[int, ...]]
    ) -> None:
        self.scheme, self.shapes = scheme, shapes
        self._estimates = compiled(self._bumped)
        self.evaluate = Evaluator(self._sample, cluster)

    def _bumped(self, flat: Tensor, xi: Tensor) -> Tensor:
        problem, sizes = self.scheme.traced(), [math.prod(s) for s in self.shapes.values()]
        parts = zip(self.shapes.items(), tf.split(flat, sizes), strict=True)
        bumps = {name: tf.reshape(part, shape) for (name, shape), part in parts}
        shift = tf.pad(bumps.pop("delta"), [[0, problem.state_dim - problem.assets]])
        bumped, start = problem.bumped((problem.x0 + shift)[None], bumps)
        return self.scheme.estimates(bumped, start, xi)[:, 0]

    def _sample(self, key: Tensor, flat: Tensor) -> Columns:
        xi = self.scheme.noise(key, self.scheme.chunk_paths)
        return {"change": self._estimates(flat, xi) - self._estimates(-flat, xi)}

    def flat(self, name: str, place: tuple[int, ...], size: float) -> Array:
        """The bumps that move one entry of one parameter."""
        bumps = {key: np.zeros(shape, self.scheme.dtype) for key, shape in self.shapes.items()}
        bumps[name][place] = size
        return np.concatenate([bump.ravel() for bump in bumps.values()])


def _sizes(problem: ResolvedTrade, dtype: str) -> dict[str, Array | float]:
    spots = np.abs(problem.x0[: problem.assets])
    volatility = np.maximum(spot_volatility(problem, dtype) / np.where(spots > 0, spots, 1), 0.01)
    first_date = problem.key_dates[problem.key_dates > 0][0]
    drift = _RATE_BUMP * volatility.min() / problem.maturity**0.5
    return {
        "delta": spot_bumps(problem, dtype, _SPOT_BUMP, first_date),
        "vega": _VOLATILITY_BUMP * volatility,
        "rho": min(drift, _LARGEST_RATE_BUMP),
        "theta": _TIME_BUMP * problem.quiet_time,
        "cega": min(_CORRELATION_BUMP, 0.3 * smallest_eigenvalue(problem)),
    }


def _sampler(scheme: TradeScheme, run: Run, names: list[str]) -> Differences:
    shapes: dict[str, tuple[int, ...]] = {"delta": (scheme.problem.assets,)}
    shapes |= {name: shape for name, shape in scheme.problem.bump_shapes().items() if name in names}
    return scheme.program(
        ("differences", *shapes), lambda: Differences(scheme, run.cluster, shapes)
    )


def trace(scheme: TradeScheme, run: Run, names: list[str]) -> None:
    sampler = _sampler(scheme, run, names)
    no_bumps = sampler.flat("delta", (0,), 0.0)
    sampler.evaluate.trace(scheme, ("differences", *sampler.shapes), run, no_bumps)


def greeks(
    scheme: TradeScheme, run: Run, names: list[str], width: float
) -> dict[str, tuple[Array, Array]]:
    """Each Greek with its standard error. A pilot sample decides how many paths they take.

    They are those of the policy's own value, and so need no allowance for the `width`.
    """
    sampler, sizes = _sampler(scheme, run, names), _sizes(scheme.problem, scheme.dtype)
    return {name: _greek(sampler, run, name, sizes[name]) for name in names}


def _greek(sampler: Differences, run: Run, name: str, bump: Array | float) -> tuple[Array, Array]:
    shape, scheme = sampler.shapes[name], sampler.scheme
    sizes = np.broadcast_to(bump if np.shape(bump) == shape else np.mean(bump), shape)
    # A matrix is one of pairs: symmetric, with nothing on its diagonal.
    places = [place for place in np.ndindex(shape) if len(place) < 2 or place[0] < place[1]]

    def estimate(chunks: int, first: int) -> tuple[Array, Array]:
        mean, error = np.zeros(shape), np.zeros(shape)
        for place in places:
            bumps = sampler.flat(name, place, float(sizes[place]))
            change = sampler.evaluate(
                run, Stream.GREEKS, chunks, bumps, first=first, deadline=run.deadline(1.0)
            )["change"]
            span = 2 * sizes[place]
            for entry in (place, place[::-1]):
                mean[entry], error[entry] = change.mean / span, change.error / span
        return mean, error

    fewest = math.ceil(_FEWEST_PATHS / scheme.chunk_paths)
    most = usual_chunks(scheme, run) // len(places)
    if most < 4 * fewest:
        return estimate(max(most, fewest), 0)
    mean, error = estimate(fewest, 2**40)
    needed = fewest * np.sum(error**2) / max(_ERROR**2 * np.sum(mean**2 - error**2), 1e-300)
    return estimate(int(np.clip(needed, fewest, most)), 0)
