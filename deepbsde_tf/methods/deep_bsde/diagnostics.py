"""How far a nonlinear Y_0 may be off, and whether to say so."""

import math
from functools import cached_property

import numpy as np

from deepbsde_tf._backend import Array, Tensor, tf
from deepbsde_tf.engine.evaluation import Estimate
from deepbsde_tf.engine.plan import Plan
from deepbsde_tf.engine.scheme import FEW_PATHS
from deepbsde_tf.errors import RunError
from deepbsde_tf.methods.deep_bsde import importance_sampling
from deepbsde_tf.methods.deep_bsde.deep_bsde_scheme import DeepBsdeScheme
from deepbsde_tf.program.arithmetic import like

_UNEXPLAINED = 0.15  # Var[Y_0] / Var[g] above which a nonlinear driver sees too poor a Z
_UNSETTLED = 0.003  # of the size of Y: an error of the extrapolation that draws a warning
_LARGEST_LEVERAGE = 30.0  # at which importance sampling was seen to find the value
_USELESS, _NOTICEABLE = 0.1, 0.005  # an error above both, of Y_0 and of the spread of Y
_DATES = 8  # of the sample along the solution


def judge_y0(
    y0: Array, error: Array, spread: Array, plan: Plan, advice: str, unsettled: float = 0.01
) -> list[str]:
    """A warning if the error is above the `unsettled` share of Y_0 and of the `spread` of Y.

    An estimate that says little even of its own size is no price, unless the work was limited.
    """
    useless = (error > _USELESS * np.abs(y0)) & (error > _NOTICEABLE * spread)
    doubtful = useless | (error > unsettled * np.maximum(np.abs(y0), spread))
    if not doubtful.any():
        return []
    worst = np.flatnonzero(useless if useless.any() else doubtful)[0]
    share = error[worst] / max(abs(y0[worst]), 1e-6 * error[worst])
    cause = f"Y_0 has not converged: its error, {error[worst]:.2g}, is {share:.1%} of the estimate"
    settings = plan.settings
    if (
        useless.any()
        and settings.iterations is None
        and not (settings.paths or settings.time_limit)
    ):
        raise RunError(f"{cause}, so there is no price. {advice}")
    return [f"{cause}. {advice}."]


class Diagnostics:
    """On the columns of `estimate_y0`. `error` is [value]."""

    def __init__(self, scheme: DeepBsdeScheme, found: dict[str, Estimate]) -> None:
        self.scheme, self.problem, self.y0 = scheme, scheme.traced(), found["price"]
        self.error, self.unexplained = self.y0.error, self.y0.variance
        self.extrapolated = "change" in found
        if self.extrapolated:
            # What the steps cause drops out of the variance, and the error in Z stays.
            self.unexplained = np.maximum(2 * found["fine"].variance - found["middle"].variance, 0)
            steps = 0.5 * found["change"].mean
            self.error = np.sqrt(self.error**2 + steps**2 + self._bend() ** 2)

    @cached_property
    def _sample(self) -> tuple[Tensor, ...]:
        """t, x, y and z along the solution, on a few dates."""
        scheme, problem = self.scheme, self.problem
        paths = problem.simulate(problem.x0[None], scheme.calibration_noise()[:, :FEW_PATHS])
        x = paths.x[:-1]
        z = scheme.z(problem, x)
        every = math.ceil(scheme.steps / _DATES)
        return tuple(v[::every] for v in (problem.starts, x, scheme.values(problem, paths, z), z))

    def _bend(self) -> Array:
        """The bias from an error in Z: T E[f(y + e, z + d) - f(y, z)], with e and d of either sign.

        The unexplained variance V is the integral of |d|^2, and e, its noise in Y, has V / 2.
        """
        random, term = np.random.default_rng(0), self.scheme.problem.maturity
        size, bends = np.sqrt(self.unexplained), []
        for t, x, y, z in zip(*self._sample, strict=True):
            e = like(random.normal(size=y.shape) * size * 0.5**0.5, y)
            d = like(random.normal(size=z.shape) * size[:, None] / (term * z.shape[2]) ** 0.5, z)
            down, here, up = (self.problem.driver(t, x, y + k * e, z + k * d) for k in (-1, 0, 1))
            bends.append(0.5 * (up + down) - here + tf.zeros_like(y))
        # A driver need not be defined where these errors lead.
        return np.asarray(term * np.ma.masked_invalid(np.concatenate(bends)).mean(axis=0))

    def warnings(self) -> list[str]:
        return [*self._of_y0(), *self._of_z()]

    def _of_y0(self) -> list[str]:
        if not self.extrapolated:
            return [
                "The standard error covers sampling only: time steps and the error in Z add a bias."
            ]
        advice = (
            "Raise iterations and paths, or state more steps, and compare with the other method"
        )
        spread = self.scheme.spread.numpy()
        return judge_y0(self.y0.mean, self.error, spread, self.scheme.plan, advice, _UNSETTLED)

    def _of_z(self) -> list[str]:
        """From the variance that Z leaves in Y_0, and from the driver's strength in z."""
        scheme = self.scheme
        share = float(np.max(self.unexplained / scheme.spread.numpy() ** 2))
        if share > _UNEXPLAINED:
            return [
                f"Z has not converged, or the steps are too few: Var[Y_0] is still {share:.0%} "
                "of the variance of g. The more nonlinear the driver, the further off the value "
                "is. Try more iterations or steps, a larger batch_size or the other method."
            ]
        leverage = importance_sampling.leverage(self.problem, *self._sample)
        untilted = importance_sampling.STRONG if scheme.guided else 1
        if leverage > (_LARGEST_LEVERAGE if scheme.tilts else untilted):
            return [
                "Var[Y_0] is small, but the value has perhaps not converged: the driver is so "
                f"sensitive to z (the integral of |df/dz|^2 is {leverage:.3g}) that rare paths "
                "decide it. Compare with the other method and with more steps."
            ]
        return []
