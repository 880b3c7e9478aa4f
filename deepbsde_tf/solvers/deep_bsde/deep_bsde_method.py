"""What the backward and forward methods share: their defaults, and Y_0 from fresh paths."""

from typing import ClassVar

import numpy as np

from deepbsde_tf.core.backend import tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.equations.coefficients import has_obstacle
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.solvers.coarse_grids import train
from deepbsde_tf.solvers.deep_bsde.deep_bsde_scheme import DeepBsdeScheme
from deepbsde_tf.solvers.diagnostics import Diagnostics
from deepbsde_tf.solvers.estimation import Learned, estimate_on_grid, extrapolates
from deepbsde_tf.solvers.guided.network import MAX_GUIDED_VALUES
from deepbsde_tf.solvers.method import FEW_STATES, Method, Start
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.stopping.interval import sampling_warnings
from deepbsde_tf.training.evaluation import Z95, Estimate
from deepbsde_tf.training.optimizers import treats_weights_alone
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.scheme import Scheme
from deepbsde_tf.training.settings import OWN, Settings

_OF_GUIDED = ("guided-network", "stacked-networks", "standardised-inputs", "scaled-outputs")
_OWN_RATE = 0.01
_PLAIN_RATE = 0.001  # Adam's usual one; inputs in their own units bear no more
_RATE, _NARROW = 0.02, 30  # the learning rate, for layers up to this wide; wider ones are noisier


class DeepBsdeMethod(Method[Problem]):
    scheme: ClassVar[type[DeepBsdeScheme]]
    is_open = True

    def check(self, problem: Problem, settings: Settings) -> None:
        if isinstance(problem, ResolvedEquation) and problem.is_coupled:
            raise InputError(f"method: {self.name} needs X to be known before Y; use residual")
        if (
            isinstance(problem, ResolvedEquation)
            and has_obstacle(problem.equation)
            and problem.coefficients(settings.dtype).value_dim > 1
        ):
            raise InputError("obstacle: needs a Y of one component")
        if settings.network == "guided" and (clash := {*settings.without} & {*_OF_GUIDED}):
            raise InputError(f"without: the guided network needs {min(clash)}; leave one out")
        if not problem.linear and settings.greeks != ("all",):
            others = {*(settings.greeks or ()), *["gamma"] * settings.gamma} - {"delta"}
            if others:
                raise InputError(
                    f"{min(others)}: needs linear pricing; under a nonlinear driver there is "
                    "only delta, from Z"
                )
        if isinstance(problem, ResolvedTrade) and not problem.linear and len(problem.observed):
            raise InputError(
                "borrowing_rate: is for options with no barrier, average or coupon; leave it out"
            )

        if not isinstance(problem, ResolvedEquation) and settings.network == "guided":
            raise InputError("network: guided is for equations; for an option, use bracket")
        if (
            isinstance(problem, ResolvedEquation)
            and settings.stepping == "exact"
            and not problem.has_exact_step
        ):
            raise InputError("stepping: this equation has no exact_step, so its steps are Euler's")

    def euler(self, problem: Problem, settings: Settings) -> bool:
        return "exact-steps" in settings.without or not (
            isinstance(problem, ResolvedEquation) and problem.has_exact_step
        )

    def default_steps(self, problem: Problem) -> int:
        if isinstance(problem, ResolvedTrade):
            return 100
        return 40 if len(problem.x0) > FEW_STATES else 120

    def defaults(self, problem: Problem, settings: Settings, steps: int) -> Keys:
        def has(addition: str) -> bool:
            return addition not in settings.without

        is_equation, stops = isinstance(problem, ResolvedEquation), _stops_early(problem)
        suits = (
            isinstance(problem, ResolvedEquation)
            and problem.coefficients(settings.dtype).value_dim <= MAX_GUIDED_VALUES
            and all(map(has, _OF_GUIDED))
            and not stops
        )
        network = settings.network or ("guided" if suits else "paper")
        network = OWN if callable(network) or not has("stacked-networks") else network
        hedged = has("hedged-driver") and is_equation and (settings.network != "paper" or stops)
        fields: Keys = {
            "network": network,
            "may_stack": treats_weights_alone(settings.optimizer),
            "learns_value": has("value-network") and (is_equation or stops),
            "driver_input": "hedged" if hedged else "paper",
        }
        if network == "guided":
            return fields | {
                "iterations": 900,
                "batch_size": 64 if len(problem.x0) > FEW_STATES else 256,
                "hidden": (32, 32),
                "learning_rate": (_RATE,),
            }
        hidden = settings.hidden or (len(problem.x0) + 10,) * 2
        rate = _RATE * min(1.0, _NARROW / hidden[0]) ** 1.25
        if network == OWN:
            rate = min(rate, _OWN_RATE)
        if not has("standardised-inputs") and (network != OWN or callable(settings.network)):
            rate = min(rate, _PLAIN_RATE)
        return fields | {
            "iterations": 2000,
            "batch_size": 256,
            "hidden": hidden,
            "learning_rate": (rate,),
            "log_inputs": has("log-inputs") and problem.log_linear,
        }

    def solve(
        self, problem: Problem, run: Run, start: Start | None = None
    ) -> tuple[Scheme, Result]:
        scheme = train(self.scheme, problem, self.grid(problem, run.plan.settings), run)
        on_grid = None if extrapolates(scheme) else self.y0(scheme, estimate_on_grid(scheme, run))
        diagnostics = Diagnostics(scheme, scheme.spread.numpy().astype(float))
        if isinstance(problem, ResolvedEquation):
            learned = Learned(scheme.z_within, scheme.learned_waiting)
            result = diagnostics.of_equation(run, learned, on_grid)
        else:
            assert on_grid is not None
            result = (
                _linear_result(scheme, on_grid) if problem.linear else diagnostics.of_trade(on_grid)
            )
        if scheme.outline.never_negative:
            result.price = max(result.price, 0.0)
        if not problem.linear:
            result.delta = _delta(scheme)
        self.qualify(scheme, result)
        return scheme, result

    def y0(self, scheme: DeepBsdeScheme, estimate: Estimate) -> Estimate:
        """What the method reports, given the estimate from fresh paths."""
        return estimate

    def qualify(self, scheme: DeepBsdeScheme, result: Result) -> None:
        """Say what the estimate is, if it is not the plain value."""


def _linear_result(scheme: DeepBsdeScheme, y0: Estimate) -> Result:
    """Without a driver the mean does not depend on Z, so sampling is its only error on the grid."""
    price, error = float(y0.mean[0]), float(y0.error[0])
    floor = 0.0 if scheme.outline.never_negative else -np.inf
    price = max(price, floor)
    result = Result(
        price=price,
        std_error=error,
        interval=(max(price - Z95 * error, floor), price + Z95 * error),
        variance=float(y0.variance[0]),
        paths=y0.count,
        warnings=sampling_warnings(y0, 0),
    )
    result.chunk_means = y0.chunk_means.ravel()
    return result


def _stops_early(problem: Problem) -> bool:
    return bool(problem.exercisable(problem.grid(1))[:-1].any())


def _delta(scheme: DeepBsdeScheme) -> np.ndarray:
    """grad u(0, x0) from Z_0: [state], or [value, state] if Y is a vector."""
    problem = scheme.traced()
    z0 = scheme.z(problem, problem.x0[None, None], tf.constant([0]))[0]
    gradient = problem.gradient(problem.starts[0], problem.x0[None], z0).numpy()[0].astype(float)
    return np.asarray(gradient[0] if problem.value_dim == 1 else gradient)
