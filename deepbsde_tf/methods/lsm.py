"""Least-squares Monte Carlo (Longstaff and Schwartz 2001), priced on fresh paths."""

import math
from typing import Any

import numpy as np

from deepbsde_tf._backend import Array, Tensor, compiled, tf
from deepbsde_tf.engine.evaluation import Evaluator
from deepbsde_tf.engine.plan import Plan
from deepbsde_tf.engine.run import Run, Stream
from deepbsde_tf.engine.scheme import Columns
from deepbsde_tf.methods.policy import PolicyScheme, stopped_value
from deepbsde_tf.methods.policy_pricing import policy_result
from deepbsde_tf.methods.result import Result
from deepbsde_tf.networks.stacked import Standardiser, at_steps
from deepbsde_tf.options.problem import OptionProblem
from deepbsde_tf.options.view import View
from deepbsde_tf.risk.greeks import Pathwise

_LINEAR, _QUADRATIC = 64, 8  # how many leading features enter alone, and in pairs
_STORED_NUMBERS = 4e7  # of the regression sample
_REGRESSION_PATHS = 2**17
_PRICING_CHUNKS = 1000


def basis(features: Tensor) -> Tensor:
    """1, the features, products of the leading ones, and higher powers of the intrinsic value."""
    first, lead = features[..., :1], features[..., :_QUADRATIC]
    pairs = [lead[..., j : j + 1] * lead[..., j:] for j in range(lead.shape[-1])]
    powers = [first * first * first, tf.square(first * first)]
    return tf.concat([tf.ones_like(first), features, *pairs, *powers], axis=-1)


class LeastSquaresScheme(PolicyScheme):
    """C_i is a polynomial in the same features that the bracket's networks see."""

    def __init__(self, problem: OptionProblem, times: Array, plan: Plan) -> None:
        super().__init__(problem, times, plan)
        features = self.view(self.x0[None]).features[..., :_LINEAR]
        self.features = features.shape[2]
        self.standardise = Standardiser(self.steps, self.features, self.dtype)
        self.coefficients = self.table(np.zeros((self.steps, 1, basis(features).shape[2])))

    def state(self) -> dict[str, Any]:
        return {**self.standardise.state(), "coefficients": self.coefficients}

    def continuation(self, view: View, steps: Tensor = None) -> Tensor:
        terms = basis(self.standardise(view.features[..., :_LINEAR], steps))
        return tf.reduce_sum(terms * at_steps(self.coefficients, steps), axis=2)

    def _regressors(self, xi: Tensor) -> tuple[Tensor, ...]:
        x = self.problem.simulate(self.times, self.x0, xi)
        features = self.view(x[:-1]).features[..., :_LINEAR]
        return features, self.discounts(x[:-1]), self.final_payoff(x)[None]

    def fit(self, run: Run) -> None:
        """Going backward, regress the discounted cash flow on the paths that are in the money."""
        paths = min(_REGRESSION_PATHS, _STORED_NUMBERS / (self.steps * (self.features + 1)))
        simulate, chunk = compiled(self._regressors), self.chunk_paths
        keys = [run.key(Stream.TRAINING, index) for index in range(math.ceil(paths / chunk))]
        parts = zip(*(simulate(self.noise(key, chunk)) for key in keys), strict=True)
        features, discounts, cash = (np.concatenate(part, axis=1) for part in parts)
        self.standardise.adapt(features)
        cash, coefficients = cash[0].astype(float), self.coefficients.numpy()
        for step in reversed(range(self.steps)):
            cash *= discounts[step]
            payoff = features[step, :, 0]
            paying = np.flatnonzero(payoff > 0)
            if not self.exercisable[step] or len(paying) < 2 * coefficients.shape[2]:
                coefficients[step, 0, 0] = 1e30  # no evidence for exercise
                continue
            scaled = self.standardise(features[step, paying][None], [step])[0]
            design = basis(tf.cast(scaled, tf.float64)).numpy()
            fitted = np.linalg.lstsq(design.T @ design, design.T @ cash[paying], rcond=1e-10)[0]
            coefficients[step, 0] = fitted
            stopped = paying[payoff[paying] > design @ fitted]
            cash[stopped] = payoff[stopped]
        self.coefficients.assign(coefficients)

    def cash_flows(self, xi: Tensor) -> Columns:
        """The discounted payoff that the policy takes from each path."""
        x = self.problem.simulate(self.times, self.x0, xi)
        view, final = self.view(x[:-1]), self.final_payoff(x)
        stops = self.rights(view.intrinsic) & (view.intrinsic > self.continuation(view))
        value = stopped_value(stops, view.intrinsic, self.discounts(x[:-1]), final)
        return {"lower": value, "exercised": self.stopping_dates(stops, final)}

    def query(self, step: Tensor, x: Tensor, on_grid: Tensor = True) -> Columns:
        """The regression saw only paths in the money, so it gives decisions and no values."""
        view = self.view(x[None], step[None])
        return {"exercise": self.decide(view, step, on_grid)["exercise"]}


def solve(problem: OptionProblem, run: Run) -> tuple[LeastSquaresScheme, Result]:
    with run.cluster.scope():
        scheme = LeastSquaresScheme(problem, problem.grid(run.plan.steps), run.plan)
    scheme.fit(run)
    cash_flows, chunk = compiled(scheme.cash_flows), scheme.chunk_paths
    evaluate = Evaluator(lambda key: cash_flows(scheme.noise(key, chunk)), run.cluster)
    chunks = math.ceil((run.plan.settings.paths or _PRICING_CHUNKS * chunk) / chunk)
    estimates = evaluate(run, Stream.PRICE, chunks, deadline=run.deadline(0.92))
    return scheme, policy_result(scheme, Pathwise(scheme, scheme.stops, run), run, estimates)
