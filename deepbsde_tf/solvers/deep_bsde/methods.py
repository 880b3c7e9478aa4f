"""The backward and forward methods: their defaults, their refusals and what they report."""

import dataclasses

import numpy as np

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.equations.features import BOUNDARY, COUPLING, JUMPS
from deepbsde_tf.solvers.backward import Backward
from deepbsde_tf.solvers.compiled_scheme import CompiledScheme
from deepbsde_tf.solvers.coupled_forward import CoupledForward
from deepbsde_tf.solvers.estimation import estimate_on_grid
from deepbsde_tf.solvers.forward import Forward
from deepbsde_tf.solvers.method import COARSER, FEW_STATES
from deepbsde_tf.solvers.scheme_method import SchemeMethod
from deepbsde_tf.solvers.small_steps import stable_steps
from deepbsde_tf.solvers.stages import Round, of_equal_work
from deepbsde_tf.training.evaluation import Estimate
from deepbsde_tf.training.optimizers import treats_weights_alone
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.settings import OWN, Settings

RATE, _NARROW = 0.02, 30  # The learning rate, for layers up to this wide. Wider ones are noisier.
_OWN_RATE = 0.01
_PLAIN_RATE = 0.001  # This is Adam's usual rate. Inputs in their own units bear no more.
_FEWEST_STEPS = 10  # Of a coarse grid.


def stops_early(problem: Problem) -> bool:
    """Tell whether the problem has a date of exercise before its maturity."""
    return bool(problem.exercisable(problem.grid(1))[:-1].any())


def may_extrapolate(scheme: CompiledScheme) -> bool:
    """Tell whether Y_0 may be taken to steps of zero. Stated steps or a schedule mean that grid."""
    settings = scheme.plan.settings
    is_free = settings.steps is None and settings.learning_rate_boundaries is None
    return is_free and scheme.architecture.has("extrapolation") and not scheme.bsde.exercises_early


class DeepBsdeMethod(SchemeMethod):
    """What the two published methods share."""

    def check(self, problem: Problem, settings: Settings) -> None:
        super().check(problem, settings)
        if problem.linear:
            return
        others = {*(settings.greeks or ()), "gamma" if settings.gamma else "delta"} - {"delta"}
        if others and settings.greeks != ("all",):
            raise InputError(
                f"{min(others)}: needs linear pricing; under a nonlinear driver there is only "
                "delta, from Z"
            )
        if problem.is_path_dependent:
            raise InputError(
                "borrowing_rate: is for options with no barrier, average or coupon; leave it out"
            )

    def euler(self, problem: Problem, settings: Settings) -> bool:
        is_exact = isinstance(problem, ResolvedEquation) and problem.has_exact_step
        return "exact-steps" in settings.without or not is_exact

    def default_steps(self, problem: Problem) -> int:
        if not isinstance(problem, ResolvedEquation):
            return 100
        return 40 if len(problem.x0) > FEW_STATES else 120

    def defaults(self, problem: Problem, settings: Settings, steps: int) -> Keys:
        def has(addition: str) -> bool:
            return addition not in settings.without

        is_equation, stops = isinstance(problem, ResolvedEquation), stops_early(problem)
        network = OWN if callable(settings.network) or not has("stacked-networks") else "paper"
        hidden = settings.hidden or (len(problem.x0) + 10,) * 2
        rate = RATE * min(1.0, _NARROW / hidden[0]) ** 1.25
        if network == OWN:
            rate = min(rate, _OWN_RATE)
        if not has("standardised-inputs") and (network != OWN or callable(settings.network)):
            rate = min(rate, _PLAIN_RATE)
        hedges = (
            has("hedged-driver")
            and (stops or JUMPS in problem.features)
            and is_equation
            and not problem.has_linear_driver
        )
        return {
            "network": network,
            "may_stack": treats_weights_alone(settings.optimizer),
            "learns_value": has("value-network") and (is_equation or stops),
            "driver_input": "hedged" if hedges else "paper",
            "iterations": 2000,
            "batch_size": 256,
            "hidden": hidden,
            "learning_rate": (rate,),
            "log_inputs": has("log-inputs") and problem.log_linear,
        }

    def rounds(self, problem: Problem, times: Array, run: Run) -> list[Round]:
        """A user's schedule, models, optimizer or callbacks expect one training, on one grid."""
        plan, ladder = run.plan, [times]
        alone = plan.settings.learning_rate_boundaries is not None or plan.architecture.own
        stable = stable_steps(problem, plan.settings.dtype)
        while plan.architecture.has("coarse-grids") and not alone:
            steps = len(ladder[0]) - 1
            coarser = problem.grid(max(steps // COARSER, _FEWEST_STEPS))
            if 2 * (len(coarser) - 1) > steps or len(coarser) - 1 < stable / 2:
                break
            ladder.insert(0, coarser)
        return of_equal_work(ladder, plan.iterations)


class BackwardMethod(DeepBsdeMethod):
    name = "backward"
    scheme = CompiledScheme.for_kind(Backward)
    takes = frozenset({JUMPS, BOUNDARY})

    def check(self, problem: Problem, settings: Settings) -> None:
        super().check(problem, settings)
        if problem.is_american:
            raise InputError(
                f"method: {self.name}'s upward bias would spoil the extrapolation to american "
                "exercise; use bracket, or state the dates of exercise"
            )
        if problem.rights_beyond_one:
            raise InputError(
                f"method: {self.name}'s recursion has one right, the holder's, and so cannot price "
                f"{problem.rights_beyond_one}; use bracket or lsm"
            )


class ForwardMethod(DeepBsdeMethod):
    name = "forward"
    scheme = CompiledScheme.for_kind(Forward)
    _coupled = CompiledScheme.for_kind(CoupledForward)
    takes = frozenset({COUPLING})

    def scheme_for(self, problem: Problem) -> type[CompiledScheme]:
        return self._coupled if COUPLING in problem.features else self.scheme

    def check(self, problem: Problem, settings: Settings) -> None:
        super().check(problem, settings)
        if settings.driver_input:
            raise InputError("driver_input: is a setting of backward; forward feeds f its own Y_i")
        if problem.is_american or stops_early(problem):
            raise InputError(
                "method: forward cannot price early exercise or a call: it runs Y forward from "
                "today, so it never knows the value of waiting; use bracket"
            )

    def on_grid(self, scheme: CompiledScheme, run: Run) -> Estimate | None:
        """As published, Y_0 is the trained number. Its error is its distance from the estimate.

        A coupled state magnifies the bias of the steps, so there it is taken out by default.
        """
        if COUPLING in scheme.problem.features and may_extrapolate(scheme):
            return None
        estimate = estimate_on_grid(scheme, run)
        if scheme.architecture.has("newton-step"):
            return estimate
        assert isinstance(scheme.scheme, Forward)
        trained = np.asarray(scheme.scheme.y0, float)
        variance = estimate.variance + estimate.count * (trained - estimate.mean) ** 2
        return dataclasses.replace(estimate, mean=trained, variance=variance)
