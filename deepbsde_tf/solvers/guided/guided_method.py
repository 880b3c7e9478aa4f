"""The guided method's defaults and refusals, and its Y_0 in the limit of small steps."""

from deepbsde_tf.core.backend import Array
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.solvers.compiled_scheme import CompiledScheme
from deepbsde_tf.solvers.deep_bsde.methods import RATE, BackwardMethod, may_extrapolate, stops_early
from deepbsde_tf.solvers.estimation import estimate_on_grid
from deepbsde_tf.solvers.guided.guided import Guided
from deepbsde_tf.solvers.method import FEW_STATES
from deepbsde_tf.solvers.stages import Round
from deepbsde_tf.training.evaluation import Estimate
from deepbsde_tf.training.plan import Plan
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.settings import Settings

_SHARES = (0.28, 0.5, 0.22)  # Of the iterations, in each round.
_FEWEST_STEPS = 30  # Of a grid on which training may end. A coarser one follows Z badly in time.
_MOST_VALUES = 8  # Each component of Y costs one more gradient.
_NEEDED = {"guided-network", "stacked-networks", "standardised-inputs", "scaled-outputs"}


def needs_paper_networks(settings: Settings) -> bool:
    """Tell whether the settings ask for other networks than the guided ones."""
    return settings.network is not None or bool(_NEEDED & {*settings.without})


def suits_guided(problem: ResolvedEquation, settings: Settings) -> bool:
    """Tell whether `guided` is the default for an equation whose X is known before its Y."""
    return (
        not needs_paper_networks(settings)
        and not stops_early(problem)
        and problem.coefficients(settings.dtype).value_dim <= _MOST_VALUES
    )


class GuidedMethod(BackwardMethod):
    """The default for equations. `docs/methods.md` has its formulas."""

    name = "guided"
    scheme = CompiledScheme.for_kind(Guided)

    def check(self, problem: Problem, settings: Settings) -> None:
        if not isinstance(problem, ResolvedEquation):
            raise InputError("method: guided is for equations; for an option, use bracket")
        super().check(problem, settings)
        if settings.network is not None:
            raise InputError("network: guided has its own; leave this out, or use backward")
        if clash := _NEEDED & {*settings.without}:
            raise InputError(f"without: guided needs {min(clash)}; leave it in, or use backward")

    def defaults(self, problem: Problem, settings: Settings, steps: int) -> Keys:
        return super().defaults(problem, settings, steps) | {
            "network": "guided",
            "driver_input": "paper" if "hedged-driver" in settings.without else "hedged",
            "iterations": 900,
            "batch_size": 64 if len(problem.x0) > FEW_STATES else 256,
            "hidden": (32, 32),
            "learning_rate": (RATE,),
        }

    def may_stop_early(self, plan: Plan) -> bool:
        settings = plan.settings
        is_stated = settings.iterations is not None or settings.learning_rate_boundaries is not None
        return not (is_stated or settings.without or plan.architecture.own)

    def rounds(self, problem: Problem, times: Array, run: Run) -> list[Round]:
        """Left to itself it trains in three rounds. The first two may take a coarser grid."""
        ladder = super().rounds(problem, times, run)
        if not self.may_stop_early(run.plan):
            return ladder
        coarse = ladder[-2:][0].times
        coarse = coarse if len(coarse) > _FEWEST_STEPS else times
        grids = zip((coarse, coarse, times), _SHARES, strict=True)
        return [Round(grid, round(share * run.plan.iterations)) for grid, share in grids]

    def on_grid(self, scheme: CompiledScheme, run: Run) -> Estimate | None:
        if may_extrapolate(scheme):
            return None
        assert isinstance(scheme.scheme, Guided)
        return estimate_on_grid(scheme, run, scheme.scheme.tilted_y0)
