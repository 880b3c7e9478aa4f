"""Greeks across jumps: differences of the method's estimate, on the same random numbers.

Paths do not feel a jump's derivative, but a bumped path that crosses it does. The policy stays
fixed, which costs nothing to first order, and the martingale removes most of the noise.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from deepbsde_tf.core.backend import Array, Tensor, compiled, tf
from deepbsde_tf.desk.greeks import sizing
from deepbsde_tf.desk.greeks.bumps import difference_sizes
from deepbsde_tf.desk.greeks.pathwise import usual_chunks
from deepbsde_tf.desk.pricing.schemes import TradeScheme
from deepbsde_tf.solvers.result import Result, is_exercised_today
from deepbsde_tf.solvers.stopping.policy import PolicyScheme
from deepbsde_tf.training.cluster import Cluster
from deepbsde_tf.training.evaluation import Evaluator
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.scheme import Columns
from deepbsde_tf.training.streams import Stream

_FEWEST_PATHS = 2048  # for each bumped parameter
# A Greek that is noisy after the usual sample may take so many times that sample.
_STRETCH = {"delta": 3, "theta": 24}


class Stencil(NamedTuple):
    """f'(0) is about `weights` . f(bump `offsets`) / bump; by `rough`, to a lower order."""

    offsets: tuple[float, ...]
    weights: tuple[float, ...]
    rough: tuple[float, ...]
    bias_share: float  # the share of the two results' difference that counts as error


_CENTRAL = Stencil((-2, -1, 1, 2), (1 / 12, -2 / 3, 2 / 3, -1 / 12), (0, -0.5, 0.5, 0), 0.1)
# Time cannot go back from today.
_FORWARD = Stencil((0, 1, 2, 3), (-11 / 6, 3, -1.5, 1 / 3), (-1.5, 2, -0.5, 0), 0.5)


class Differences:
    """`evaluate(run, stream, chunks, bumps, weights)` averages weights [row, point] times Y_0 at
    `bumps` [point, parameter].
    """

    def __init__(
        self,
        scheme: TradeScheme,
        cluster: Cluster,
        shapes: dict[str, tuple[int, ...]],
        exercises_today: bool,
    ) -> None:
        self.scheme, self.shapes, self.exercises_today = scheme, shapes, exercises_today
        self._estimates = compiled(self._bumped)
        self.evaluate = Evaluator(self._sample, cluster)

    def _bumped(self, flat: Tensor, xi: Tensor) -> Tensor:
        problem, sizes = self.scheme.traced(), [math.prod(s) for s in self.shapes.values()]
        parts = zip(self.shapes.items(), tf.split(flat, sizes), strict=True)
        bumps = {name: tf.reshape(part, shape) for (name, shape), part in parts}
        shift = tf.pad(bumps.pop("delta"), [[0, problem.state_dim - problem.assets]])
        bumped, start = problem.bumped((problem.x0 + shift)[None], bumps)
        if not self.exercises_today:
            return self.scheme.estimates(bumped, start, xi)[:, 0]
        paths = bumped.simulate(start, xi, detail=True)
        return cast(PolicyScheme, self.scheme).values(bumped, paths, exercises_today=True)[:, 0]

    def _sample(self, key: Tensor, bumps: Tensor, weights: Tensor) -> Columns:
        xi = self.scheme.noise(key, self.scheme.chunk_paths)
        values = tf.stack([self._estimates(flat, xi) for flat in tf.unstack(bumps)], axis=1)
        return {"change": tf.matmul(values - values[:, :1], weights, transpose_b=True)}

    def arguments(
        self, name: str, place: tuple[int, ...], size: float, stencil: Stencil
    ) -> tuple[Array, Array]:
        """The bumps that move one entry of one parameter, and both rows of weights."""
        bumps = {key: np.zeros(shape) for key, shape in self.shapes.items()}
        bumps[name][place] = size
        flat = np.concatenate([bump.ravel() for bump in bumps.values()])
        weights = np.array([stencil.weights, stencil.rough]) / size
        dtype = self.scheme.dtype
        return np.outer(stencil.offsets, flat).astype(dtype), weights.astype(dtype)


def _sampler(scheme: TradeScheme, run: Run, names: list[str], today: bool = False) -> Differences:
    shapes: dict[str, tuple[int, ...]] = {"delta": (scheme.problem.assets,)}
    shapes |= {name: shape for name, shape in scheme.problem.bump_shapes().items() if name in names}
    return scheme.program(
        ("differences", today, *shapes), lambda: Differences(scheme, run.cluster, shapes, today)
    )


def trace(scheme: TradeScheme, run: Run, names: list[str]) -> None:
    sampler = _sampler(scheme, run, names)
    arguments = sampler.arguments("delta", (0,), 1e-6, _CENTRAL)
    sampler.evaluate.trace(scheme, ("differences", *sampler.shapes), run, *arguments)


def greeks(
    scheme: TradeScheme, run: Run, names: list[str], priced: Result
) -> dict[str, tuple[Array, Array]]:
    """Each Greek with its standard error. A pilot sample decides how many paths they take.

    They are those of the policy's own value, and so need no allowance for its wrong decisions.
    """
    sampler = _sampler(scheme, run, names, is_exercised_today(priced))
    sizes = difference_sizes(scheme.problem, scheme.grid.fine, scheme.dtype)
    return {
        name: _greek(
            sampler, run, name, sizes[name], sizing.small_size(name, priced.price, scheme.problem)
        )
        for name in names
    }


def _greek(
    sampler: Differences, run: Run, name: str, bump: Array | float, small: float
) -> tuple[Array, Array]:
    shape, scheme = sampler.shapes[name], sampler.scheme
    sizes = np.broadcast_to(bump if np.shape(bump) == shape else np.mean(bump), shape)
    # A matrix is one of pairs: symmetric, with nothing on its diagonal.
    places = [place for place in np.ndindex(shape) if len(place) < 2 or place[0] < place[1]]

    stencil = _FORWARD if name == "theta" else _CENTRAL

    def estimate(chunks: int, first: int) -> tuple[Array, Array, Array]:
        """The Greek, its sampling error, and the allowance for its bias."""
        found = np.zeros((3, *shape))
        for place in places:
            arguments = sampler.arguments(name, place, float(sizes[place]), stencil)
            change = sampler.evaluate(
                run, Stream.GREEKS, chunks, *arguments, first=first, deadline=run.deadline(1.0)
            )["change"]
            bias = stencil.bias_share * np.ptp(change.mean)
            for entry in (place, place[::-1]):
                found[:, *entry] = change.mean[0], change.error[0], bias
        return found[0], found[1], found[2]

    fewest = math.ceil(_FEWEST_PATHS / scheme.chunk_paths)
    usual = usual_chunks(scheme, run) // (2 * len(places))
    chunks = max(usual, fewest)
    if usual >= 4 * fewest or name == "theta":
        pilot = *estimate(2 * fewest, 2**40)[:2], 2 * fewest
        stretch = 1 if run.plan.settings.paths else _STRETCH.get(name, 1)
        most = max(sizing.draws_for(sizing.NOISY_ERROR, *pilot, stretch * chunks, small), chunks)
        chunks = int(max(sizing.draws_for(sizing.FINE_ERROR, *pilot, most, small), fewest))
    mean, error, bias = estimate(chunks, 0)
    return mean, np.hypot(error, bias)
