"""How far a Y_0 under a driver may be off: its error, its verdict, and notes on Z."""

import math
from functools import cached_property

import numpy as np

from deepbsde_tf.core.arithmetic import like
from deepbsde_tf.core.axes import finite
from deepbsde_tf.core.backend import Array, Tensor, graph, tf
from deepbsde_tf.core.errors import RunError
from deepbsde_tf.core.extrapolation import richardson
from deepbsde_tf.equations.features import COUPLING
from deepbsde_tf.solvers import importance_sampling
from deepbsde_tf.solvers.compiled_scheme import CompiledScheme
from deepbsde_tf.solvers.estimation import Learned, estimate_limit, limit_sampler, pilot_limit
from deepbsde_tf.solvers.outcome_scale import spread_along
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.small_steps import NestedGrids, cover_step_bias, one_or_many
from deepbsde_tf.solvers.tolerance import allowed_error, size_of
from deepbsde_tf.solvers.verdict import judge_y0, refuse_divergence
from deepbsde_tf.training.evaluation import Estimate
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.scheme import FEW_PATHS

_UNEXPLAINED = 0.15  # Var[Y_0] over that of the outcome, above which Z is called poor.
_UNSETTLED = 0.003  # An error above this share of the size of Y draws a warning.
_LARGEST_LEVERAGE = 30.0  # Up to here, importance sampling was seen to find the value.
_STEADY = 0.01  # A Y that hardly varies is taken to have this share of its size as its spread.
_TRAINABLE = 0.3  # Below this share of the variance, the error in Z is not worth more training.
_SLIGHT = 1e-4  # Nor is a bias below this share of Y_0.
_DATES = 8  # The dates of the sample along the solution.
_ADVICE = "Raise iterations and paths, or state more steps, and compare with the other method"


class Diagnostics:
    """A scheme under a driver. `spread` [value] is that of the outcome without Z."""

    def __init__(self, scheme: CompiledScheme, run: Run) -> None:
        self.scheme, self.run, self.problem = scheme, run, scheme.traced()
        paths = scheme.sample_paths()
        self.spread, self._states = spread_along(self.problem, paths), paths.x[scheme.steps // 2]

    def compile_ahead(self, learned: Learned) -> None:
        """Compile the estimate of the limit on the other core, while training is traced."""
        limit_sampler(self.scheme, self.run, self._grids, learned)
        self.run.compile_ahead()

    def of_equation(self, learned: Learned, on_grid: Estimate | None) -> Result:
        """Return the limit of small steps, or the price `on_grid` with its distance from that."""
        if on_grid is not None:
            self._refuse_divergence(on_grid.mean, on_grid.variance**0.5)
        grids = self._grids
        found = estimate_limit(self.scheme, self.run, grids, learned, on_grid, self.spread)
        limit, (_, middle, fine) = grids.limit(found, self.spread), found["grids"].variance
        # What the steps cause drops out of the variance, and the error in Z stays.
        unexplained = np.maximum(richardson(middle, fine), 0)
        error = np.hypot(limit.error, self._bend(unexplained))
        if COUPLING in self.scheme.problem.features:  # What Z leaves in Y then moves X too.
            error = np.hypot(error, unexplained / self.spread)
        self._refuse_divergence(limit.value, fine**0.5)
        if learned.y is None:  # A learned Y keeps the paths' own from straying.
            self._refuse_rare_paths()
        if on_grid is None:
            result = _result(limit.value, error, float(fine.sum()), found["price"])
            result.warnings += self._judged(limit.value, error, unexplained)
            return result
        result = _result(on_grid.mean, on_grid.error, float(on_grid.variance.sum()), on_grid)
        cover_step_bias(result, self.scheme, limit.value, error, self.spread)
        whole = np.atleast_1d(result.std_error)
        judge_y0(on_grid.mean, whole, self.spread, self.scheme.plan.settings, _ADVICE)
        result.warnings += self._judged(limit.value, error, unexplained)
        return result

    def is_trained(self, learned: Learned) -> bool:
        """Tell from a pilot whether Y_0 meets its tolerance, or would gain little by training.

        Training can only lower the part of the variance that the error in Z causes, and its bias.
        """
        try:
            found, paths = pilot_limit(self.scheme, self.run, self._grids, learned)
        except RunError:
            return False
        unexplained = np.maximum(richardson(*found["grids"].variance[1:]), 0)
        y0, variance, bias = found["price"].mean, found["price"].variance, self._bend(unexplained)
        sampling = np.sqrt(variance / paths)
        allowed = allowed_error(self.run.plan.settings, y0, self.spread)
        size = size_of(y0, self.spread)
        del self._sample  # Further training would change it.
        meets = np.hypot(sampling, bias) < np.maximum(0.6 * allowed, 0.1 * _SLIGHT * size)
        is_slight = bias < np.maximum(_TRAINABLE**0.5 * sampling, _SLIGHT * size)
        return bool(np.all(meets | (is_slight & (unexplained < _TRAINABLE * variance))))

    @cached_property
    def _grids(self) -> NestedGrids:
        return NestedGrids(self.scheme, self._states, doublings=self.run.effort)

    def of_trade(self, on_grid: Estimate) -> Result:
        """Return the price on the grid, whose error includes the bias from the error in Z."""
        self._refuse_divergence(on_grid.mean, on_grid.variance**0.5)
        error = np.hypot(on_grid.error, self._bend(on_grid.variance))
        result = _result(on_grid.mean, error, float(on_grid.variance.sum()), on_grid)
        result.warnings += self._judged(on_grid.mean, error, on_grid.variance)
        return result

    @cached_property
    def _sample(self) -> tuple[Tensor, ...]:
        """t, x, y and z along the solution, on a few dates."""
        scheme = self.scheme
        along = scheme.program("along paths", lambda: graph(scheme.along_paths))
        x, _, y, z = along(scheme.calibration_noise()[:, :FEW_PATHS])
        every = math.ceil(scheme.steps / _DATES)
        return tuple(v[::every] for v in (self.problem.starts, x[:-1], y[:-1], z))

    def _bend(self, unexplained: Array) -> Array:
        """The bias from an error in Z: T E[f(y + e, z + d) - f(y, z)], with e and d of either sign.

        The `unexplained` variance V is the integral of |d|^2, and e, its noise in Y, has V / 2.
        """
        random, term = np.random.default_rng(0), self.scheme.problem.maturity
        size, bends = np.sqrt(unexplained), []
        for t, x, y, z in zip(*self._sample, strict=True):
            e = like(random.normal(size=y.shape) * size * 0.5**0.5, y)
            d = like(random.normal(size=z.shape) * size[:, None] / (term * z.shape[2]) ** 0.5, z)
            down, here, up = (self.problem.driver(t, x, y + k * e, z + k * d) for k in (-1, 0, 1))
            bends.append(0.5 * (up + down) - here + tf.zeros_like(y))
        # A driver need not be defined where these errors lead. Bends of either sign may not cancel
        # for the true error as they do for a random one.
        return np.asarray(term * np.abs(np.ma.masked_invalid(np.concatenate(bends))).mean(axis=0))

    @cached_property
    def _growth(self) -> Array:
        """The factor [value] by which df/dy magnifies a miss on its way back to today.

        It is read at y = g(x) and z = 0, since a run that has diverged has no sound y and z.
        """
        slopes = []
        for t, x, _, z in zip(*self._sample, strict=True):
            y = finite(self.problem.terminal(x))
            with tf.GradientTape() as tape:
                tape.watch(y)
                f = self.problem.driver(t, x, y, tf.zeros_like(z)) + 0 * y
            slopes.append(finite(tape.gradient(f, y)))
        rate = np.clip(np.median(np.concatenate(slopes), axis=0), 0, None)
        return np.asarray(np.exp(np.minimum(rate * self.scheme.problem.maturity, 50)))

    def _refuse_divergence(self, y0: Array, scatter: Array) -> None:
        refuse_divergence(scatter, self.spread * self._growth + _STEADY * np.abs(y0))

    def _refuse_rare_paths(self) -> None:
        leverage = importance_sampling.leverage(self.problem, *self._sample)
        if leverage > _LARGEST_LEVERAGE:
            raise RunError(
                f"the driver is so sensitive to z (the integral of |df/dz|^2 is {leverage:.3g}) "
                "that the value comes from paths that no sample finds, so there is no price"
            )

    def _judged(self, y0: Array, error: Array, unexplained: Array) -> list[str]:
        settings = self.scheme.plan.settings
        warnings = judge_y0(y0, error, self.spread, settings, _ADVICE, _UNSETTLED)
        share = float(np.max(unexplained / (self.spread * self._growth) ** 2))
        if share > _UNEXPLAINED and np.any(unexplained > (1e-4 * y0) ** 2):
            warnings.append(
                f"Z has not converged: Var[Y_0] is still {share:.0%} of what it is without Z. The "
                "error of Y_0 allows for that. Try more iterations, steps or batch_size."
            )
        return warnings


def _result(y0: Array, error: Array, variance: float, sample: Estimate) -> Result:
    result = Result(
        price=one_or_many(y0), std_error=one_or_many(error), variance=variance, paths=sample.count
    )
    if len(y0) == 1:
        result.chunk_means = sample.chunk_means.ravel()
    return result
