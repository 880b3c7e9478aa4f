"""A user's `BsdeScheme` as a method: trained, estimated, stored and exported as ours are."""

import math
from collections.abc import Iterator

from deepbsde_tf.core.backend import Tensor, Variable, compiled, graph, keras, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.limits import MAX_STEPS
from deepbsde_tf.core.parameters import Keys, whole_in
from deepbsde_tf.core.problem import Problem, TracedBsde
from deepbsde_tf.core.reuse.shapes import Shape
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.equations.coefficients import naming
from deepbsde_tf.equations.discretised import ResolvedEquation
from deepbsde_tf.solvers.bsde_scheme import Batch, Bsde, BsdeScheme
from deepbsde_tf.solvers.diagnostics import Diagnostics
from deepbsde_tf.solvers.estimation import Learned
from deepbsde_tf.solvers.method import Method, Start
from deepbsde_tf.solvers.outcome_scale import spread_of_outcome
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.stopping import american
from deepbsde_tf.training.evaluation import Evaluator
from deepbsde_tf.training.plan import Architecture
from deepbsde_tf.training.run import SAMPLING_ENDS, TRAINING_ENDS, Run
from deepbsde_tf.training.scheme import Columns, Scheme
from deepbsde_tf.training.settings import OWN, Settings
from deepbsde_tf.training.streams import Stream
from deepbsde_tf.training.trainer import Trainer

_STEPS, _PATHS = 20, 2**16
_ITERATIONS = 4000  # of all stages


def _variables_in(part: object, trained: bool) -> Iterator[Variable]:
    if isinstance(part, keras.Layer):
        yield from part.trainable_variables if trained else part.variables
    elif isinstance(part, keras.Variable):
        yield from [part] * (part.trainable or not trained)
    elif isinstance(part, tf.Variable):
        raise InputError("method: the scheme holds a tf.Variable; make it a keras.Variable")
    elif isinstance(part, dict | list | tuple):
        for each in part.values() if isinstance(part, dict) else part:
            yield from _variables_in(each, trained)


class OwnScheme(Scheme[Problem, TracedBsde]):
    def __init__(self, shape: Shape[TracedBsde], architecture: Architecture) -> None:
        from deepbsde_tf.training.subnetworks import seeded  # loads TensorFlow

        super().__init__(shape, architecture)
        own = architecture.own
        assert own is not None
        assert own.scheme is not None
        self.bsde, self.stage = Bsde(self.outline, self.traced, self.dtype), self.table(0.0)
        with seeded(own.seed):
            self.own: BsdeScheme = own.scheme(self.bsde)
            graph(self._try).get_concrete_function()  # it builds any model that states no input
        self.stages = whole_in("stages", self.own.stages, 1, MAX_STEPS)
        self._variables, self._trained = (
            list({id(v): v for v in _variables_in(vars(self.own), trained)}.values())
            for trained in (False, True)
        )
        if not self.layers()[0]:
            raise InputError("method: the scheme has no trainable Keras model or variable")

    def _try(self) -> None:
        """So that a slip is named before any work."""
        problem, rows = self.outline, 3
        paths = self._batch(tf.zeros([problem.draws, rows, problem.noise_dim], self.dtype))
        with naming("method: loss"):
            if tf.convert_to_tensor(self.own.loss(paths, tf.constant(0))).shape.rank:
                raise InputError("method: loss must return one number; take the mean over paths")
        with naming("method: solution"):
            found = [list(part.shape) for part in self.own.solution(0, paths.x[0])]
        wanted = [[rows, problem.value_dim], [rows, problem.value_dim, problem.noise_dim]]
        if found != wanted:
            raise InputError(
                f"method: solution must return Y and Z of shapes {wanted}, not {found}"
            )

    def state(self) -> dict[str, Variable]:
        return {f"own.{place}": variable for place, variable in enumerate(self._variables)}

    def layers(self) -> list[list[Variable]]:
        return [self._trained]

    def _batch(self, xi: Tensor) -> Batch:
        problem = self.traced()
        paths = problem.simulate(problem.x0[None], xi)
        return Batch(paths.x, tf.sqrt(problem.lengths)[:, None, None] * paths.shocks)

    def sample_paths(self) -> Batch:
        paths: Batch = self.program("sample", lambda: graph(self._batch))(self.calibration_noise())
        return paths

    def z_within(self, period: Tensor, t: Tensor, x: Tensor) -> Tensor:
        """Z [path, value, noise] at any time of a period, as the scheme gives it at its start."""
        return tf.switch_case(
            period, [lambda i=i: self.own.solution(i, x)[1] for i in range(self.steps)]
        )

    def loss(self, xi: Tensor, centre: Tensor) -> Columns:
        loss = self.own.loss(self._batch(xi), tf.cast(self.stage, tf.int32))
        return {"objective": loss, "loss": loss}

    def along_paths(self, xi: Tensor) -> tuple[Tensor, ...]:
        paths = self._batch(xi)
        y, z = zip(*(self.own.solution(i, paths.x[i]) for i in range(self.steps)), strict=True)
        values = [tf.maximum(each, self.bsde.obstacle(i, paths.x[i])) for i, each in enumerate(y)]
        shocks = paths.dw * tf.math.rsqrt(self.traced().lengths)[:, None, None]
        return paths.x, shocks, tf.stack([*values, self.bsde.terminal(paths.x[-1])]), tf.stack(z)

    def estimate(self, xi: Tensor) -> Columns:
        """Y_i = Y_{i+1} + f h - Z_i dW_i, with the scheme's Y and Z in f and in the decisions."""
        paths, problem = self._batch(xi), self.bsde
        value = problem.terminal(paths.x[-1])
        for i in reversed(range(self.steps)):
            x, (y, z) = paths.x[i], self.own.solution(i, paths.x[i])
            value += problem.driver(i, x, y, z) * problem.h(i) - tf.linalg.matvec(z, paths.dw[i])
            value = tf.where(problem.obstacle(i, x) > y, problem.obstacle(i, x), value)
        return {"price": value}

    def query(self, step: Tensor, x: Tensor, on_grid: Tensor = True) -> Columns:
        problem, period = self.traced(), tf.minimum(step, self.steps - 1)
        dates = [lambda i=i: tuple(self.own.solution(i, x)) for i in range(self.steps)]
        y, z = tf.switch_case(period, dates)
        return self.answers(problem, step, x, z, y, on_grid)


class OwnMethod(Method[Problem]):
    name = OWN
    scheme = OwnScheme
    is_open, gives_greeks = True, False

    def check(self, problem: Problem, settings: Settings) -> None:
        kind = settings.method
        if not (isinstance(kind, type) and issubclass(kind, BsdeScheme)):
            raise InputError(
                f"method: must be a name or a subclass of BsdeScheme (got {kind!r:.60})"
            )
        if kind.__abstractmethods__:
            raise InputError(
                f"method: {kind.__name__} needs a method {min(kind.__abstractmethods__)}"
            )
        for name in ("network", "driver_input", "hidden", "substeps"):
            if getattr(settings, name) is not None:
                raise InputError(f"{name}: is no setting of a scheme of your own; leave it out")
        if isinstance(problem, ResolvedEquation):
            fits = not (problem.is_coupled or problem.is_american)
        else:
            assert isinstance(problem, ResolvedTrade)
            clauses = len(problem.observed) or problem.rights > 1 or problem.contract.issuer_decides
            fits = not (
                clauses or american.is_american(problem) or len(problem.market.event_times())
            )
        if not fits:
            raise InputError(
                "method: a scheme of your own takes an equation that is not coupled, or a European "
                "or Bermudan option with no barrier, average or dated dividend; use bracket"
            )

    def euler(self, problem: Problem, settings: Settings) -> bool:
        return isinstance(problem, ResolvedEquation) and not problem.has_exact_step

    def default_steps(self, problem: Problem) -> int:
        return _STEPS

    def default_model_steps(self, problem: Problem) -> int:
        return 0

    def defaults(self, problem: Problem, settings: Settings, steps: int) -> Keys:
        rest = {"batch_size": 256, "hidden": (32,), "learning_rate": (0.01,)}
        return {"iterations": _ITERATIONS, **rest}

    def solve(
        self, problem: Problem, run: Run, start: Start | None = None
    ) -> tuple[Scheme, Result]:
        plan = run.plan
        scheme = run.scheme(OwnScheme, problem, self.grid(problem, plan.settings))
        scheme.own.begin(scheme.sample_paths())
        trainer, count = Trainer.of(scheme, run, plan.batch_size), scheme.stages
        for stage in range(run.checkpoint.stage, count):
            scheme.stage.assign(scheme.constant(stage))
            deadline = run.deadline(TRAINING_ENDS * (stage + 1) / count)
            trainer.fit(run, stage, math.ceil(plan.iterations / count), deadline, 1.0)
            scheme.own.end_stage(stage)
        sample, chunk = compiled(scheme.estimate), scheme.chunk_paths
        evaluate = Evaluator(lambda key: sample(scheme.noise(key, chunk)), run.cluster)
        chunks = math.ceil((plan.settings.paths or _PATHS) / chunk)
        found = evaluate(run, Stream.PRICE, chunks, deadline=run.deadline(SAMPLING_ENDS))["price"]
        if isinstance(problem, ResolvedEquation):
            x = scheme.sample_paths().x
            spread = spread_of_outcome(scheme.traced(), x, scheme.bsde.terminal(x[-1]))
            learned = Learned(graph(scheme.z_within), None)
            return scheme, Diagnostics(scheme, spread).of_equation(run, learned, found)
        result = Result(
            price=float(found.mean[0]),
            std_error=float(found.error[0]),
            variance=float(found.variance[0]),
            paths=found.count,
        )
        if problem.linear and scheme.exercisable[:-1].any():
            result.lower, result.lower_std_error = result.price, result.std_error
        result.warnings.append(
            "The standard error covers sampling only: time steps and the networks add a bias."
        )
        return scheme, result
