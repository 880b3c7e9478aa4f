"""The residual method under a mean field.

In training, a batch is the population. Its means have a bias of order h, which `review` measures
on finer grids and takes out. Afterwards they are a table, so no answer depends on its batch.
"""

import numpy as np

from deepbsde_tf.core import timeline
from deepbsde_tf.core.axes import each, on_each_date
from deepbsde_tf.core.backend import Array, Tensor, Variable, compiled, lazy, tf
from deepbsde_tf.core.errors import RunError
from deepbsde_tf.core.extrapolation import extrapolate
from deepbsde_tf.core.reuse.shapes import Shape
from deepbsde_tf.equations.coefficients import Population
from deepbsde_tf.equations.traced import TracedEquation
from deepbsde_tf.solvers.residual.scheme import Point, ResidualScheme
from deepbsde_tf.solvers.small_steps import STRIDES, on_each_grid
from deepbsde_tf.training.plan import Architecture
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.streams import Stream, normals

_PARTS = 4
_SHIFT = 0.2113  # A first step of this share has the mean error of one whose share is uniform.
_interpolate = lazy("scipy.interpolate")
_PAIRS = 256  # Of one population that measures the means.
_REVIEW = 100  # Iterations between two measurements.
_POPULATIONS = (8, 64)  # For the final table: the fewest, and the most.
_PRECISION = 3e-4  # The share of a statistic's size at which those stop.
_DAMPING = 0.7  # Of the change in the table, which g reads and so feeds back.


class MeanFieldScheme(ResidualScheme):
    """`means` [node, k] is m, and `offsets` what a batch's means lack of it.

    The nodes cut each period into `_PARTS`, so that straight lines between them add little.
    """

    def __init__(self, shape: Shape[TracedEquation], architecture: Architecture) -> None:
        super().__init__(shape, architecture)
        count = self.outline.coefficients.code.source.code.statistic_count
        self.means, self.offsets = (
            self.table(np.zeros((_PARTS * self.steps + 1, count))) for _ in range(2)
        )

    def state(self) -> dict[str, Variable]:
        return super().state() | {"means": self.means, "offsets": self.offsets}

    def traced(self) -> TracedEquation:
        problem = super().traced()
        return problem.with_population(self._on_grid(problem, self.means))

    def _on_grid(self, problem: TracedEquation, table: Variable) -> Population:
        times = problem.regridded(_PARTS).time_at(tf.range(table.shape[0]))
        return Population(times, table.read_value(), table[-1])

    @property
    def _nodes(self) -> Array:
        return timeline.split(self.times, np.full(self.steps, _PARTS))

    def _on_nodes(self, times: Array, values: Array) -> Array:
        return np.asarray(_interpolate.CubicSpline(times, values)(self._nodes))

    def initialise(self) -> None:
        """The first means are those of the start, where g stands in for Y, with Z = 0."""
        self.offsets.assign(tf.zeros_like(self.offsets))
        self.means.assign(tf.zeros_like(self.means) + 0.5)
        for _ in range(2):
            problem = self.traced()
            x = problem.first_states(self.calibration_noise(1)[0])
            y = problem.terminal(x)
            means = self._means_of(problem, problem.starts[0], x, y, y[..., None] * 0 * x[:, None])
            self.means.assign(tf.zeros_like(self.means) + means)
        super().initialise()

    @staticmethod
    def _under(problem: TracedEquation, means: Tensor) -> TracedEquation:
        assert problem.coefficients.population is not None
        final = problem.coefficients.population.final
        return problem.with_population(Population.constant(means, final))

    def _means_of(
        self, problem: TracedEquation, t: Tensor, x: Tensor, y: Tensor, gradient: Tensor
    ) -> Tensor:
        """Return the rows' m [k]. sigma reads no statistic of Z, so those can follow the others."""
        statistics = problem.coefficients.statistics
        without_z = tf.reduce_mean(
            statistics(t, x, y, y[..., None] * tf.zeros([problem.noise_dim], x.dtype)), 0
        )
        z = self._under(problem, without_z).z_of(t, x, gradient, y)
        return tf.reduce_mean(statistics(t, x, y, z), axis=0)

    def _crowd(
        self, problem: TracedEquation, x0: Tensor, t: Tensor, xi: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Move the rows as one population to the times t. Return X, and m at each step's start."""

        def advance(before: tuple[Tensor, Tensor], at: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
            x, (start, h, noise) = before[0], at
            _, _, y, gradient = each(lambda v: v[0], self.point(problem, start[None], x[None]))
            means = self._means_of(problem, start, x, y, gradient)
            now = self._under(problem, means)
            return now.step(start, h, x, noise, y, now.z_of(start, x, gradient, y)), means

        starts = tf.pad(t[:-1], [[1, 0]])
        x, means = tf.scan(advance, (starts, t - starts, xi), (x0, self.means[0]))
        return tf.stop_gradient(x), means

    def in_training(
        self, problem: TracedEquation, x0: Tensor, t: Tensor, xi: Tensor
    ) -> tuple[TracedEquation, Point]:
        at = self.point(problem, t, self._crowd(problem, x0, t, xi)[0])
        offsets = self._on_grid(problem, self.offsets)
        means = on_each_date(
            lambda t, *state: self._means_of(problem, t, *state) + offsets.at(t, t), *at
        )
        return problem.with_population(Population(t, means, self.means[-1])), at

    def _on_four_grids(self, xi: Tensor) -> Tensor:
        """Return one population's m [4, n + 1, k].

        The first three are on our dates, by steps of h, h / 2 and h / 4. The last is on the dates
        of a usual batch, which are today and `_SHIFT` into each period.
        """
        problem = self.traced()
        x0 = problem.first_states(xi[0])

        def means(grid: TracedEquation, _: Tensor, xi: Tensor, shift: float = 1.0) -> Tensor:
            ends = grid.starts + shift * grid.lengths
            x, found = self._crowd(grid, x0, ends, xi)
            last = each(lambda part: part[0], self.point(grid, ends[-1:], x[-1:]))
            return tf.concat(
                [found[:: found.shape[0] // self.steps], self._means_of(grid, *last)[None]], 0
            )

        as_trained = means(problem, None, problem.joined(xi[1:], STRIDES[0]), _SHIFT)
        return tf.stack([*on_each_grid(problem, xi[1:], means), as_trained])

    def _population(self, key: Tensor) -> Array:
        shape = [1 + STRIDES[0] * self.steps, _PAIRS, self.outline.noise_dim]
        half = normals(key, shape, self.dtype)
        measure = self.program("population", lambda: compiled(self._on_four_grids))
        return np.asarray(measure(tf.concat([half, -half], axis=1)), float)

    def review(self, run_key: Tensor, done: int) -> None:
        if done % _REVIEW and done > _REVIEW:
            return
        grids = self._population(run_key)
        limit = (8 * grids[2] - 6 * grids[1] + grids[0]) / 3  # Richardson's, of the second order.
        if np.isfinite(grids).all():
            shifted = np.append(0, self.times[:-1] + _SHIFT * np.diff(self.times))
            lacking = _interpolate.CubicSpline(self.times, limit)(shifted) - grids[3]
            offsets = [np.interp(self._nodes, shifted, column) for column in lacking.T]
            self.offsets.assign(self.constant(np.transpose(offsets)))
            limit = self._on_nodes(self.times, limit)
            # Later measurements are averaged, so that their noise does not stay in the network.
            share = _DAMPING if 2 * done < self.plan.iterations else _DAMPING / 2
            self.means.assign_add(share * (self.constant(limit) - self.means))

    def settle(self, run: Run) -> Array:
        """Set the table from many populations, and return its error [node, k]."""
        found: list[Array] = []
        while len(found) < _POPULATIONS[1]:
            first = 2**41 + len(found)
            found += [
                self._population(run.key(Stream.DIAGNOSIS, first + k))
                for k in range(_POPULATIONS[0])
            ]
            grids = np.array(found)[:, :3].reshape(len(found), 3, -1)
            if not np.isfinite(grids).all():
                raise RunError("the run diverged: the population's means are not finite")
            misses = grids - grids.mean(axis=0)
            covariance = np.einsum("pak,pbk->abk", misses, misses) / len(found) / (len(found) - 1)
            limit = extrapolate(grids.mean(axis=0), covariance)
            if np.max(limit.sampling_error) <= _PRECISION * np.abs(limit.value).max():
                break
        means, error = (
            np.reshape(each, (self.steps + 1, -1)) for each in (limit.value, limit.error)
        )
        self.means.assign(self.constant(self._on_nodes(self.times, means)))
        return self._on_nodes(self.times, error)

    def doubts(self, run: Run) -> list[tuple[Variable, Array]]:
        return [(self.means, self.settle(run))]
