"""Least-squares Monte Carlo (Longstaff and Schwartz 2001), priced on fresh paths."""

import math

import numpy as np

from deepbsde_tf.core.axes import HUGE, at_steps
from deepbsde_tf.core.backend import Array, Tensor, Variable, tf
from deepbsde_tf.core.parameters import Keys
from deepbsde_tf.core.reuse.shapes import Shape
from deepbsde_tf.solvers.method import USUAL_CHUNKS, Start
from deepbsde_tf.solvers.result import Result
from deepbsde_tf.solvers.stopping.feature_choice import with_features_chosen
from deepbsde_tf.solvers.stopping.features import Features, features_of
from deepbsde_tf.solvers.stopping.interval import add_exercise_statistics, priced
from deepbsde_tf.solvers.stopping.policy import (
    PolicyMethod,
    PolicyScheme,
    flows,
    policy_values,
    with_today,
)
from deepbsde_tf.solvers.stopping.problem import StoppingProblem
from deepbsde_tf.solvers.stopping.reading import Seen, seen
from deepbsde_tf.solvers.stopping.traced import TracedStopping
from deepbsde_tf.training.evaluation import Evaluator
from deepbsde_tf.training.plan import Architecture
from deepbsde_tf.training.run import SAMPLING_ENDS, Run
from deepbsde_tf.training.scheme import Columns, Scheme
from deepbsde_tf.training.settings import Settings
from deepbsde_tf.training.streams import Stream

_LINEAR, _QUADRATIC = 64, 8  # how many leading features enter alone, and in pairs
_STORED_NUMBERS = 4e7  # of the regression sample
_REGRESSION_PATHS = 2**17


def basis(features: Tensor) -> Tensor:
    """1, the features, products of the leading ones, and higher powers of the moneyness."""
    first, lead = features[..., :1], features[..., :_QUADRATIC]
    pairs = [lead[..., j : j + 1] * lead[..., j:] for j in range(lead.shape[-1])]
    powers = [first * first * first, tf.square(first * first)]
    return tf.concat([tf.ones_like(first), features, *pairs, *powers], axis=-1)


class LeastSquaresScheme(PolicyScheme):
    """C^k_i is a polynomial in the same features that the bracket's networks see."""

    gives_samples = False

    def __init__(self, shape: Shape[TracedStopping], architecture: Architecture) -> None:
        from deepbsde_tf.networks.stacked import Standardiser  # loads TensorFlow

        super().__init__(shape, architecture)
        self.features = min(self.feature_shapes()[0].values.shape[1], _LINEAR)
        self.standardise = Standardiser(self.steps, self.features, self.dtype)
        terms = basis(tf.zeros([1, self.features])).shape[1]
        self.coefficients = self.table(np.zeros((self.steps, self.rights, terms)))

    def state(self) -> dict[str, Variable]:
        return {**self.standardise.state(), "coefficients": self.coefficients}

    def continuation(self, features: Features, steps: Tensor = None) -> Tensor:
        terms = basis(self.standardise(features.values[..., :_LINEAR], steps))
        return tf.matmul(terms, at_steps(self.coefficients, steps), transpose_b=True)

    def _regressors(self, sample: Seen) -> tuple[Tensor, ...]:
        """Each [time, path, ...]: the features, D, c, G, where to regress, and Y_n."""
        paths, features = sample.paths, sample.features
        reached = tf.concat([tf.ones_like(paths.discounts[:1]), paths.discounts[:-1]], axis=0) > 0
        relevant = self.allowed(features.exercise_value)[..., 0] & reached
        periods = (paths.discounts[..., None], flows(paths), features.exercise_value[..., None])
        return features.values[..., :_LINEAR], *periods, relevant, sample.final

    def _drawn(self, key: Tensor) -> Seen:
        return self.narrowed(self.reading(seen, self.source()(key, self.chunk_paths)))

    def fit(self, run: Run) -> None:
        """Going backward, regress the value of going on, where a right could be used."""
        paths = min(_REGRESSION_PATHS, _STORED_NUMBERS / (self.steps * (self.features + 4)))
        regressors = self.function("regressors", self._regressors)
        keys = [run.key(Stream.TRAINING, i) for i in range(math.ceil(paths / self.chunk_paths))]
        parts = zip(*(regressors(self._drawn(key)) for key in keys), strict=True)
        features, discounts, cash, amounts, relevant, final = (np.concatenate(p, 1) for p in parts)
        self.standardise.adapt(features)
        values = final[0] + np.zeros(self.rights)
        coefficients = np.zeros(self.coefficients.shape, self.dtype)
        for step in reversed(range(self.steps)):
            values = cash[step] + discounts[step] * values
            chosen = np.flatnonzero(relevant[step])
            if len(chosen) < 2 * coefficients.shape[2]:  # no evidence for exercise
                never = -HUGE if self.problem.claim.issuer_decides else HUGE
                coefficients[step, :, 0] = never * np.arange(1, self.rights + 1)
                continue
            scaled = self.standardise(features[step, chosen][None], [step])[0]
            design, holding = basis(tf.cast(scaled, tf.float64)).numpy(), values[chosen]
            fitted = np.linalg.lstsq(design.T @ design, design.T @ holding, rcond=1e-10)[0]
            coefficients[step], waiting, amount = fitted.T, design @ fitted, amounts[step, chosen]
            stops = self.problem.walk.prefers(amount + _one_fewer(waiting), waiting)
            stops |= self.outline.obliged[step]
            values[chosen] = np.where(stops, amount + _one_fewer(holding), holding)
        self.coefficients.assign(coefficients)

    def _by_rights(self, sample: Seen, exercises_today: bool = False) -> Tensor:
        """The discounted cash that the policy takes from each path: [path, right]."""
        paths, (stops, amounts, _) = sample.paths, self.decided(sample.features)
        stops = with_today(stops, exercises_today)
        return policy_values(paths.discounts, flows(paths), amounts, stops, sample.final[0])[0]

    def values_of(
        self, problem: TracedStopping, sample: Seen, exercises_today: bool = False
    ) -> Tensor:
        return self._by_rights(sample, exercises_today)[:, -1:]

    def sample(self, key: Tensor) -> Columns:
        return {"policy": self.function("price", self._by_rights)(self._drawn(key))}

    def query(self, step: Tensor, x: Tensor, on_grid: Tensor = True) -> Columns:
        """The regression saw only paths in the money, so it gives decisions and no values."""
        problem, (x, rights) = self.traced(), self.split_state(x)
        found = self.decide(problem, x, features_of(problem, x[None], step[None]), step, on_grid)
        return {"exercise": tf.reduce_any(found["exercise"] & (rights > 0), axis=1)}


def _one_fewer(values: Array) -> Array:
    return np.pad(values[:, :-1], [(0, 0), (1, 0)])


class LeastSquares(PolicyMethod):
    """Longstaff and Schwartz, Review of Financial Studies 14(1), 2001."""

    name = "lsm"
    scheme = LeastSquaresScheme
    has_networks = False

    def defaults(self, problem: StoppingProblem, settings: Settings, steps: int) -> Keys:
        return {"iterations": 0, "batch_size": 2, "hidden": (1,), "learning_rate": (0.0,)}

    def solve(
        self, problem: StoppingProblem, run: Run, start: Start | None = None
    ) -> tuple[Scheme, Result]:
        problem = with_features_chosen(problem, run.plan)
        scheme = run.scheme(LeastSquaresScheme, problem, self.grid(problem, run.plan.settings))
        scheme.fit(run)
        chunk = scheme.chunk_paths

        chunks = math.ceil((run.plan.settings.paths or USUAL_CHUNKS * chunk) / chunk)
        by_kernel = scheme.architecture.uses_kernel_paths
        evaluate = scheme.program("price", lambda: Evaluator(scheme.sample, run.cluster, by_kernel))
        estimates = evaluate(run, Stream.PRICE, chunks, deadline=run.deadline(SAMPLING_ENDS))
        result, left = priced(scheme.problem, scheme.dtype, estimates, None)
        add_exercise_statistics(result, scheme, left)
        return scheme, result
