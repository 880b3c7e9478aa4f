"""How a control problem is solved: a pilot for the scales, two rounds, and then fresh paths."""

import dataclasses

import numpy as np

from deepbsde_tf.core.errors import InputError, RunError
from deepbsde_tf.core.extrapolation import Limit
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.equations.controlled import ResolvedControl
from deepbsde_tf.equations.features import BOUNDARY
from deepbsde_tf.solvers.control.control_scheme import ControlScheme
from deepbsde_tf.solvers.control.estimation import cost_sampler, estimate_cost, possible_gain
from deepbsde_tf.solvers.control.scales import OpenLoop, Scales, first_scales, scales_after
from deepbsde_tf.solvers.method import COARSER, FEW_STATES, Method, Start
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.small_steps import cover_step_bias, stable_steps
from deepbsde_tf.solvers.tolerance import allowed_error, size_of
from deepbsde_tf.solvers.verdict import judge_y0, refuse_divergence
from deepbsde_tf.training.checkpoint import Checkpoint
from deepbsde_tf.training.evaluation import Z95, Estimate
from deepbsde_tf.training.optimizers import treats_weights_alone
from deepbsde_tf.training.run import TRAINING_ENDS, Run
from deepbsde_tf.training.scheme import Scheme
from deepbsde_tf.training.settings import OWN, Settings
from deepbsde_tf.training.trainer import Trainer

_FEWEST_STEPS = 100  # of a coarse grid: one with fewer would not pay for its compiling
_PILOT = 0.18  # of the iterations: so many more go to the pilot
_FINAL = 0.3  # of the iterations, in the second round
_FINER_DAMPING = 0.4  # of the learning rate, in that round
_SLIGHT = 2e-4  # of the cost
_RUNAWAY = 1e6  # Times the cost of constant controls.
_UNEXPLAINED = 0.5  # of the cost's variance: what Z may leave
_ADVICE = "Raise iterations or steps; if the cost can fall without limit, state bounds"


class Control(Method[ResolvedControl]):
    """After Han and E (2016), and Andersson, Andersson and Oosterlee (2023)."""

    name = "control"
    scheme = ControlScheme
    is_open = True
    takes = frozenset({BOUNDARY})

    def check(self, problem: Problem, settings: Settings) -> None:
        if not isinstance(problem, ResolvedControl):
            raise InputError("method: control is for a ControlProblem; leave it out")
        for name in sorted({"without", "driver_input"} & {*settings.research()}):
            raise InputError(f"{name}: is a setting of backward and forward, not of control")
        if isinstance(settings.network, str):
            raise InputError("network: for a control problem it is a Keras model, or makes one")
        if settings.stepping == "exact":
            raise InputError("stepping: a control problem takes Euler's steps; leave it out")

    def default_steps(self, problem: ResolvedControl) -> int:
        return 100 if len(problem.x0) <= FEW_STATES else 48

    def defaults(self, problem: ResolvedControl, settings: Settings, steps: int) -> Keys:
        # Our optimizer does as well with few paths. A user's models are trained by Adam.
        by_adam = settings.network is not None or settings.optimizer is not None
        return {
            "network": OWN if settings.network else "feedback",
            "may_stack": treats_weights_alone(settings.optimizer),
            "iterations": 1000,
            "batch_size": (256 if len(problem.x0) <= FEW_STATES else 128) if by_adam else 64,
            "hidden": (32, 32),
            "learning_rate": (0.01,),
        }

    def solve(
        self, problem: ResolvedControl, run: Run, start: Start | None = None
    ) -> tuple[Scheme, Result]:
        plan, times = run.plan, self.grid(problem, run.plan.settings)
        fewest = max(_FEWEST_STEPS, stable_steps(problem, plan.settings.dtype) // 2)
        coarse = problem.grid(min(max(plan.steps // COARSER, fewest), plan.steps))
        pilot = run.scheme(ControlScheme, problem, coarse, _with_our_parts(run).plan)
        open_loop = OpenLoop(pilot)
        pilot.initialise(scales := first_scales(open_loop))
        usual_cost = float(np.abs(scales["cost"]).sum())
        if open_loop.jumps():
            raise InputError(
                "terminal_cost, running_cost: the cost jumps, and training follows gradients, "
                "which do not see a jump. Smooth it, as tf.sigmoid(x / width) for x > 0"
            )

        # A user's schedule, models, optimizer or callbacks expect one training.
        alone = plan.architecture.own or plan.settings.learning_rate_boundaries is not None
        same = np.array_equal(coarse, times) and not alone  # which saves compiling it twice
        scheme = pilot if same else run.scheme(ControlScheme, problem, times)
        if not alone:  # The other core compiles the estimate, while this one traces the training.
            scheme.initialise(scales)
            cost_sampler(scheme, run)
            run.compile_ahead()
        if run.checkpoint.saved is None:  # else it holds the scales
            scales = _piloted(pilot, run, scales)
        scheme.initialise(scales)
        final = plan.iterations if alone else int(_FINAL * plan.iterations)
        is_good = False
        if not alone and run.checkpoint.stage == 0:
            pilot.initialise(scales)
            _fit(pilot, run, 0, plan.iterations - final, 0.5, 1.0)
            scheme.refine(pilot)
            if plan.settings.iterations is None:
                gain = possible_gain(scheme, run)
                is_good = gain < _slight_gain(scheme, run)
        if not is_good:
            _fit(scheme, run, 1, final, 1.0, 1.0 if alone else _FINER_DAMPING)
            gain = possible_gain(scheme, run)
        if scheme.models is not None:
            scheme.models.detach()

        found, limit = estimate_cost(scheme, run)
        if abs(float(found["upper"].mean)) > _RUNAWAY * usual_cost:
            raise RunError(
                f"the run diverged: its cost is {found['upper'].mean:.2g}, where constant controls "
                f"cost about {usual_cost:.2g}. {_ADVICE}"
            )
        offsets = found["offsets on the grid" if plan.settings.steps else "offsets"]
        scheme.offsets.assign(scheme.constant(offsets.mean))
        return scheme, _result(scheme, found, limit, gain)


def _slight_gain(scheme: ControlScheme, run: Run) -> float:
    """Return the gain below which the control needs no second round."""
    cost, spread = np.array(run.history["price"][-1:]), scheme.scales["cost"].numpy()[1:]
    allowed = allowed_error(run.plan.settings, cost, spread)
    return float(np.maximum(0.5 * allowed, _SLIGHT * size_of(cost, spread))[0])


def _fit(
    scheme: ControlScheme, run: Run, stage: int, iterations: int, share: float, damping: float
) -> None:
    """Until this `share` of the time for training is gone."""
    trainer = Trainer.of(scheme, run, run.plan.batch_size)
    trainer.trace(run)
    trainer.fit(run, stage, iterations, run.deadline(TRAINING_ENDS * share), damping)


def _with_our_parts(run: Run) -> Run:
    """The pilot's run. It leaves no history, and no checkpoint."""
    plan = run.plan
    ours = {"network": None, "optimizer": None, "callbacks": (), "learning_rate_boundaries": None}
    settings, rate = plan.settings.model_copy(update=ours), plan.learning_rate[:1]
    plan = dataclasses.replace(plan, settings=settings, network="feedback", learning_rate=rate)
    return dataclasses.replace(run, plan=plan, history={}, checkpoint=Checkpoint(None))


def _piloted(pilot: ControlScheme, run: Run, scales: Scales) -> Scales:
    """Paths without a control need not go where the controlled ones do."""
    _fit(pilot, _with_our_parts(run), 2, int(_PILOT * run.plan.iterations), 0.2, 1.0)
    return scales_after(pilot, scales)


def _result(scheme: ControlScheme, found: dict[str, Estimate], limit: Limit, gain: float) -> Result:
    """Join the error of the `limit` and the `gain` that a better control would make."""
    upper, settings, spread = found["upper"], scheme.plan.settings, found["plain"].variance ** 0.5
    refuse_divergence(np.sqrt(upper.variance)[None], spread + np.abs(limit.value))
    error = np.hypot(limit.error, gain)
    if upper.variance > _UNEXPLAINED * spread**2 + (1e-3 * upper.mean) ** 2:
        # The gain is judged by the value network, and this one says little of it.
        error = np.hypot(error, np.sqrt(upper.variance))
    result = Result(
        price=float(limit.value[0]),
        std_error=float(error[0]),
        upper=float(upper.mean),
        upper_std_error=float(upper.error),
        variance=float(upper.variance),
        paths=upper.count,
        warnings=judge_y0(limit.value, error, spread[None], settings, _ADVICE),
    )
    result.spread = spread[None]
    if settings.steps:  # Otherwise the bound is of another grid than the price.
        result.price, result.std_error = float(upper.mean), float(upper.error)
        result.interval = (None, float(upper.mean + Z95 * upper.error))
        cover_step_bias(result, scheme, limit.value, error, spread)
    return result
