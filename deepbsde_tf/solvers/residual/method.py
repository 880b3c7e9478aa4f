"""The residual method's defaults, and its Y_0 with an error."""

import math

import numpy as np

from deepbsde_tf.core.backend import Array, Tensor, Variable, compiled, graph, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.extrapolation import Limit
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.problem import Problem
from deepbsde_tf.equations.coefficients import has_obstacle
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.equations.examination import rounding_error
from deepbsde_tf.equations.features import COUPLING, MEAN_FIELD, RANDOM_START, SECOND_ORDER
from deepbsde_tf.solvers.method import FEW_STATES, Method, Start
from deepbsde_tf.solvers.residual.mean_field import MeanFieldScheme
from deepbsde_tf.solvers.residual.scheme import ResidualScheme
from deepbsde_tf.solvers.residual.second_order import SecondOrderScheme
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.small_steps import NestedGrids, one_or_many
from deepbsde_tf.solvers.verdict import judge_y0, refuse_divergence
from deepbsde_tf.training.evaluation import Estimate, Evaluator
from deepbsde_tf.training.run import SAMPLING_ENDS, TRAINING_ENDS, Run
from deepbsde_tf.training.scheme import FEW_PATHS, Columns, Scheme
from deepbsde_tf.training.settings import Settings
from deepbsde_tf.training.streams import Stream, normals
from deepbsde_tf.training.trainer import Trainer

_CHECKING_WORK = 2**20  # The steps of all paths in a default check along whole steps.
_CHANCE = 1.5  # So many of its errors may the check be off the price, and add nothing to its own.
_START_NUMBERS, _START_PAIRS = 2**25, 2**14  # Of a random start's sample, and of one chunk of it.
_FEW_CHUNKS = 2  # On so many, a table's error is tried.


class Residual(Method[ResolvedEquation]):
    """A least-squares method in the manner of Sirignano and Spiliopoulos (2018), on paths."""

    name = "residual"
    covers_region, steps_the_driver = True, False
    takes = frozenset({COUPLING, MEAN_FIELD, SECOND_ORDER, RANDOM_START})
    scheme = ResidualScheme

    def scheme_for(self, problem: ResolvedEquation) -> type[ResidualScheme]:
        if SECOND_ORDER in problem.features:
            return SecondOrderScheme
        return MeanFieldScheme if MEAN_FIELD in problem.features else ResidualScheme

    def check(self, problem: Problem, settings: Settings) -> None:
        if not isinstance(problem, ResolvedEquation) or has_obstacle(problem.equation):
            raise InputError("method: residual is for equations with no obstacle; use bracket")
        if problem.region is not None and problem.features & {MEAN_FIELD, RANDOM_START}:
            raise InputError("region: the population starts from x0 or `initial`; leave this out")

    def default_steps(self, problem: ResolvedEquation) -> int:
        is_dear = SECOND_ORDER in problem.features and len(problem.x0) > FEW_STATES
        return 12 if is_dear else 20 if MEAN_FIELD in problem.features else 40

    def defaults(self, problem: ResolvedEquation, settings: Settings, steps: int) -> Keys:
        states = len(problem.x0)
        sizes = {"iterations": 2000, "batch_size": 128 if states <= FEW_STATES else 48}
        if SECOND_ORDER in problem.features:  # A Hessian costs one more pass for each state.
            iterations = 2000 if states <= 2 else 1000 if states <= FEW_STATES else 400
            sizes = {"iterations": iterations, "batch_size": int(np.clip(128 // states, 8, 48))}
        elif MEAN_FIELD in problem.features:
            sizes["iterations"] = 2400
        return sizes | {"hidden": (48, 48), "learning_rate": (0.01,)}

    def solve(
        self, problem: ResolvedEquation, run: Run, start: Start | None = None
    ) -> tuple[Scheme, Result]:
        plan = run.plan
        scheme = run.scheme(self.scheme_for(problem), problem, self.grid(problem, plan.settings))
        scheme.initialise()
        trainer = Trainer.of(scheme, run, plan.batch_size)
        trainer.trace(run)
        trainer.fit(run, 0, plan.iterations, run.deadline(TRAINING_ENDS), 1.0)
        return scheme, _result(scheme, run)


def _corrections(scheme: ResidualScheme, run: Run, chunks: int) -> dict[str, Estimate]:
    def evaluator() -> Evaluator:
        sample = (compiled if scheme.compiles else graph)(scheme.correction)
        paths, extra = scheme.chunk_paths, scheme.extra_draws
        return Evaluator(lambda key: sample(scheme.noise(key, paths, extra)), run.cluster)

    evaluate = scheme.program("price", evaluator)
    return evaluate(run, Stream.PRICE, chunks, deadline=run.deadline(SAMPLING_ENDS))


def _learned_start(scheme: ResidualScheme, run: Run, most: int) -> tuple[Array, Array]:
    """Return the mean of u(0, X_0) with its error, each [value], from up to `most` chunks."""
    problem, is_random = scheme.outline, RANDOM_START in scheme.problem.features
    shape = [_START_PAIRS if is_random else 1, problem.state_dim]

    def sample(key: Tensor) -> Columns:
        traced, xi = scheme.traced(), normals(key, shape, scheme.dtype)
        x = tf.stack([traced.first_states(xi), traced.first_states(-xi)])
        return {"start": tf.reduce_mean(scheme.u(traced, tf.zeros([2], xi.dtype), x), axis=0)}

    chunks = (
        min(_START_NUMBERS // (_START_PAIRS * (problem.state_dim + 30)), most) if is_random else 1
    )
    evaluate = scheme.program("start", lambda: Evaluator(sample, run.cluster))
    found = evaluate(run, Stream.PILOT, chunks)["start"]
    return found.mean, found.error


def _effect(scheme: ResidualScheme, run: Run, table: Variable, error: Array) -> Array:
    """Return how far Y_0 [value] moves as a table moves by its error, on common paths."""
    held, found = table.numpy(), []
    for moved in (held + error.astype(held.dtype), held):
        table.assign(moved)
        correction = _corrections(scheme, run, _FEW_CHUNKS)["correction"].mean
        found.append(_learned_start(scheme, run, 1)[0] + correction)
    return np.asarray(np.abs(found[0] - found[1]))


def _along_steps(scheme: ResidualScheme, run: Run) -> Limit:
    """Estimate the correction a second time, from whole steps in the limit of small ones."""
    along = scheme.program("along paths", lambda: graph(scheme.along_paths))
    states = along(scheme.calibration_noise()[:, :FEW_PATHS])[0][scheme.steps // 2]
    grids = NestedGrids(scheme, states, fewest_parts=4)

    def evaluator() -> Evaluator:
        sample = compiled(scheme.along_steps)
        return Evaluator(lambda key: sample(grids.noise(key)), run.cluster)

    paths = min(_CHECKING_WORK / grids.steps, run.plan.settings.paths or math.inf)
    found = scheme.program(("check", grids.parts), evaluator)(
        run,
        Stream.PRICE,
        math.ceil(paths / grids.chunk_paths),
        first=2**40,
        deadline=run.deadline(SAMPLING_ENDS),
    )
    return grids.limit(found, scheme.value.size.numpy())


def _result(scheme: ResidualScheme, run: Run) -> Result:
    """Join the errors. The correction is of first order, so all of it counts as one.

    Its distance from a second estimate counts too, as far as that one's error does not explain it.
    """
    problem, spread = scheme.traced(), scheme.value.size.numpy().astype(float)
    errors = [_effect(scheme, run, *doubt) for doubt in scheme.doubts(run)]
    paths = run.plan.settings.paths or scheme.price_paths
    found = _corrections(scheme, run, math.ceil(paths / scheme.chunk_paths))
    correction, (start, start_error) = found.pop("correction"), _learned_start(scheme, run, 2**20)
    price, stated = start + correction.mean, scheme.problem.on_one_step(scheme.dtype)
    refuse_divergence(np.sqrt(correction.variance), spread + np.abs(price))
    errors += [correction.error, correction.mean, start_error, *(e.mean for e in found.values())]
    errors.append(rounding_error(stated, scheme.dtype, scheme.steps, price, spread))
    if scheme.checks_steps:
        check = _along_steps(scheme, run)
        distance = np.abs(check.value - correction.mean)
        errors.append(np.sqrt(np.maximum(distance**2 - (_CHANCE * check.sampling_error) ** 2, 0)))
        errors.append(np.where(errors[-1] > 0, check.remainder, 0))
    error = np.linalg.norm(errors, axis=0)
    result = Result(
        price=one_or_many(price),
        std_error=one_or_many(error),
        y0=one_or_many(start),
        variance=float(correction.variance.sum()),
        paths=correction.count,
    )
    if RANDOM_START not in scheme.problem.features:
        delta = scheme.point(problem, problem.starts[:1], problem.x0[None, None]).gradient[0, 0]
        result.delta = np.asarray(delta[0] if problem.value_dim == 1 else delta, float)
    result.spread, advice = spread, "Raise iterations, batch_size or hidden"
    result.warnings += judge_y0(price, error, spread, scheme.plan.settings, advice)
    return result
