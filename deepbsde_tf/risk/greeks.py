"""Greeks by differentiating the discounted payoff along paths, with the exercise times fixed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from deepbsde_tf._backend import Tensor, compiled, like, tf
from deepbsde_tf.engine.evaluation import Estimate, Evaluator
from deepbsde_tf.engine.run import Run, Stream, substream
from deepbsde_tf.engine.scheme import Columns, Scheme
from deepbsde_tf.methods.policy import stopped_value
from deepbsde_tf.methods.result import Result
from deepbsde_tf.options.problem import OptionProblem

# (X [time + 1, path, state], xi, payoffs [time + 1, path]) -> exercise now? [time, path]
StoppingRule = Callable[[Tensor, Tensor, Tensor], Tensor]

_FEWEST_CHUNKS = 32  # each chunk's mean is one draw, and a standard error needs this many
_GAMMA_BUMP = 0.15  # in standard deviations of an asset at maturity
# The standard errors aimed at. Vega can be a small difference of two effects, each of them noisy.
_ERRORS = {"vega": 0.007, "gamma": 0.02}


class Pathwise:
    """Samplers of the first-order Greeks and of gamma, for a scheme and its stopping rule."""

    def __init__(self, scheme: Scheme, stops: StoppingRule, run: Run) -> None:
        self.scheme, self._stops = scheme, stops
        self._derivatives = compiled(self._differentiate)
        self.first_order = Evaluator(self._sample_first_order, run.cluster)
        self.second_order = Evaluator(self._sample_gamma, run.cluster)

    @property
    def problem(self) -> OptionProblem:
        assert isinstance(self.scheme.problem, OptionProblem)
        return self.scheme.problem

    def _differentiate(self, x0: Tensor, xi: Tensor) -> Columns:
        """Derivatives of D_tau g(X_tau): `delta` for each path, the rest averaged over paths."""
        problem, times, paths = self.scheme.traced(), self.scheme.times, xi.shape[1]
        bumps = {k: tf.zeros(shape, xi.dtype) for k, shape in problem.market.bump_shapes().items()}
        t = _row_times(times, xi)
        h = _row_times(np.append(np.diff(times), 0.0), xi)
        with tf.GradientTape() as tape:
            tape.watch([x0, bumps])
            market, start = problem.market.bumped(x0, bumps)
            bumped = problem.traced(market=market)
            x = bumped.simulate(times, start, xi)
            rows = tf.reshape(x, [-1, x.shape[2]])
            payoffs = tf.reshape(bumped.payoff(t, rows), [-1, paths])
            discounts = tf.reshape(bumped.discount(t, h, rows), [-1, paths])
            with tape.stop_recording():
                stops = self._stops(x, xi, payoffs)
            value = stopped_value(stops, payoffs[:-1], discounts[:-1], payoffs[-1])
        delta, others = tape.gradient(value, [x0, bumps], unconnected_gradients="zero")
        return {
            "delta": delta[:, : problem.assets],
            **{k: v[None] / paths for k, v in others.items()},
        }

    def _start(self) -> Tensor:
        return tf.tile(self.scheme.x0, [self.scheme.chunk_paths, 1])

    def _sample_first_order(self, key: Tensor) -> Columns:
        """Mirrored paths cancel the part of vega that is linear in W. A pair is one draw."""
        pairs = self.scheme.chunk_paths // 2
        found = self._derivatives(self._start(), self.scheme.antithetic_noise(key, pairs))
        return found | {"delta": 0.5 * (found["delta"][:pairs] + found["delta"][pairs:])}

    def _sample_gamma(self, key: Tensor) -> Columns:
        """Central differences of delta along random signs s: E[(delta+ - delta-) s^T] / 2 eps."""
        problem, x0 = self.problem, self._start()
        spread = problem.market.local_volatility(like(0.0, x0), x0) * problem.maturity**0.5
        size = like(_GAMMA_BUMP * spread, x0) * tf.ones_like(x0)
        size = tf.where(x0 > 0, tf.clip_by_value(size, 1e-4 * x0, 0.1 * x0), size)
        size *= like(np.arange(len(problem.x0)) < problem.assets, x0)
        xi = self.scheme.noise(key, self.scheme.chunk_paths)
        signs = tf.sign(tf.random.stateless_uniform(x0.shape, substream(key, 1), -1, 1, x0.dtype))
        up, down = (self._derivatives(x0 + side * size * signs, xi)["delta"] for side in (1, -1))
        weights = tf.math.divide_no_nan(signs, 2 * size * x0.shape[0])[:, : problem.assets]
        gamma = tf.matmul(up - down, weights, transpose_a=True)
        return {"gamma": (0.5 * (gamma + tf.transpose(gamma)))[None]}


def _row_times(times: Any, xi: Tensor) -> Tensor:
    return tf.reshape(tf.tile(like(times, xi)[:, None], [1, xi.shape[1]]), [-1, 1])


def add_greeks(pathwise: Pathwise, run: Run, result: Result, chunks: int, stretch: int = 1) -> None:
    """Fill in `result`, unless the payoff jumps: paths do not feel a jump's derivative.

    A noisy vega takes up to `stretch` times the `chunks`. Pilot samples decide that, and gamma's.
    """
    if _jumps(pathwise):
        result.warnings.append(
            "The payoff jumps, so it cannot be differentiated along paths: delta is read from the "
            "network's hedge, without a standard error, and there are no other Greeks."
        )
        return
    chunks, deadline = max(chunks, _FEWEST_CHUNKS), run.deadline(1.0)

    def sized(evaluate: Evaluator, stream: Stream, name: str, fewest: int, most: int) -> Any:
        needed = fewest
        if most > fewest:
            pilot = evaluate(run, stream, _FEWEST_CHUNKS, deadline=deadline)[name]
            needed = int(np.clip(_chunks_for(pilot, _ERRORS[name]), fewest, most))
        return evaluate(run, stream, needed, first=2**40, deadline=deadline)

    most = chunks * (stretch if "vega" in pathwise.problem.market.bump_shapes() else 1)
    estimates = sized(pathwise.first_order, Stream.GREEKS, "vega", chunks, most)
    if run.plan.settings.gamma:
        estimates |= sized(pathwise.second_order, Stream.GAMMA, "gamma", chunks // 2, 8 * chunks)
    for name, estimate in estimates.items():
        scalar = estimate.mean.ndim == 0
        setattr(result, name, float(estimate.mean) if scalar else estimate.mean)
        setattr(result, f"{name}_std_error", float(estimate.error) if scalar else estimate.error)


def _chunks_for(pilot: Estimate, error: float) -> float:
    """How many chunks, each one draw, make the standard error this small by vector norm."""
    noise = pilot.variance.sum()
    signal = (pilot.mean**2).sum() - noise / pilot.count
    return float(noise / max(signal * error**2, 1e-9 * noise, 1e-300))


def _jumps(pathwise: Pathwise) -> bool:
    """Bisect between pairs of final states, keeping the steeper half: only a jump survives."""
    problem, scheme = pathwise.problem, pathwise.scheme
    if problem.built_in:
        return False
    final = problem.simulate(scheme.times, scheme.x0, scheme.calibration_noise())[-1]
    t = scheme.constant(problem.maturity)
    a, b = final, tf.roll(final, 1, axis=0)
    at_a, at_b = problem.payoff(t, a), problem.payoff(t, b)
    widest = float(tf.reduce_max(tf.abs(at_a - at_b)))
    for _ in range(14):
        middle = 0.5 * (a + b)
        at_middle = problem.payoff(t, middle)
        left = tf.abs(at_middle - at_a) > tf.abs(at_b - at_middle)
        a, at_a = tf.where(left, a, middle), tf.where(left, at_a, at_middle)
        b, at_b = tf.where(left, middle, b), tf.where(left, at_middle, at_b)
    return float(tf.reduce_max(tf.abs(at_a - at_b))) > 0.005 * widest
