"""Greeks by differentiating the discounted cash along paths, with the policy's decisions fixed."""

from typing import cast

import numpy as np

from deepbsde_tf.core.backend import Array, Tensor, compiled, tf
from deepbsde_tf.desk.greeks import sizing
from deepbsde_tf.desk.greeks.bumps import gamma_bumps
from deepbsde_tf.desk.pricing.schemes import TradeScheme
from deepbsde_tf.solvers.result import Result, is_exercised_today, width_of
from deepbsde_tf.solvers.stopping.features import features_of
from deepbsde_tf.solvers.stopping.policy import PolicyScheme, flows, policy_values, with_today
from deepbsde_tf.training.cluster import Cluster
from deepbsde_tf.training.evaluation import Estimate, Evaluator
from deepbsde_tf.training.run import Run
from deepbsde_tf.training.scheme import Columns
from deepbsde_tf.training.streams import Stream, substream

_FEWEST_CHUNKS = 32  # each chunk's mean is one draw, and a standard error needs this many
_MARGIN_CHUNKS = 5
_CHUNKS, _PATHS = 200, 2**18  # a default sample has the fewer of these
# How many times the default sample a noisy Greek may take. Vega can be a small difference of two
# noisy effects, and the others come only when asked for.
_STRETCH = {"vega": 3, "theta": 12, "cega": 12, "gamma": 12}


class Pathwise:
    """Samplers of the first-order Greeks `names`, and of gamma."""

    def __init__(
        self, scheme: TradeScheme, cluster: Cluster, names: tuple[str, ...], exercises_today: bool
    ) -> None:
        self.scheme, self.names, self.exercises_today = scheme, names, exercises_today
        self.key = exercises_today, *names
        self._derivatives = compiled(self._differentiate)
        self.first_order = Evaluator(self._sample_first_order, cluster)
        self.second_order = Evaluator(self._sample_gamma, cluster)

    def _differentiate(self, shift: Tensor, xi: Tensor, margin: Tensor) -> Columns:
        """From x0 + shift [path, state]: `delta` for each path, the rest averaged over paths."""
        problem, paths = self.scheme.traced(), xi.shape[1]
        x0, shapes = problem.x0 + shift, problem.bump_shapes
        bumps = {name: tf.zeros(shapes[name], xi.dtype) for name in self.names if name in shapes}
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch([x0, bumps])
            bumped, start = problem.bumped(x0, bumps)
            walked = self.scheme.linearised(problem, bumped, bumped.simulate(start, xi))
            with tape.stop_recording():
                stops = with_today(self.scheme.stops(problem, walked, margin), self.exercises_today)
            amounts, final = bumped.exercise_values(walked.x[:-1]), bumped.terminal(walked.x[-1])
            if problem.claim.is_game:
                features = features_of(problem, walked.x[:-1])
                calls = cast(PolicyScheme, self.scheme).decided(features, margin).calls
                amounts = tf.where(calls[..., 0], bumped.call_values(walked.x[:-1]), amounts)
            amounts = tf.nn.relu(amounts) if problem.never_negative else amounts
            value = policy_values(walked.discounts, flows(walked), amounts, stops, final)[0, :, -1]
        delta, others = tape.gradient(value, [x0, bumps], unconnected_gradients="zero")
        means = {name: total[None] / paths for name, total in others.items()}
        return {"delta": delta[:, : problem.assets], **means}

    def _no_shift(self) -> Tensor:
        return tf.zeros([self.scheme.chunk_paths, self.scheme.outline.state_dim], self.scheme.dtype)

    def _sample_first_order(self, key: Tensor, margin: Tensor) -> Columns:
        """Mirrored paths cancel the part of vega that is linear in W. A pair is one draw."""
        pairs = self.scheme.chunk_paths // 2
        found = self._derivatives(
            self._no_shift(), self.scheme.noise(key, pairs, mirrored=True), margin
        )
        return found | {"delta": 0.5 * (found["delta"][:pairs] + found["delta"][pairs:])}

    def _sample_gamma(self, key: Tensor, size: Tensor) -> Columns:
        """Central differences of delta along random signs s: E[(delta+ - delta-) s^T] / 2 size."""
        shape, assets = self._no_shift().shape, self.scheme.outline.assets
        xi = self.scheme.noise(key, shape[0])
        signs = tf.sign(tf.random.stateless_uniform(shape, substream(key, 1), -1, 1, size.dtype))
        up, down = (
            self._derivatives(side * size * signs, xi, 0 * size[0])["delta"] for side in (1, -1)
        )
        weights = tf.math.divide_no_nan(signs, 2 * size * shape[0])[:, :assets]
        gamma = tf.matmul(up - down, weights, transpose_a=True)
        return {"gamma": (0.5 * (gamma + tf.transpose(gamma)))[None]}


def usual_chunks(scheme: TradeScheme, run: Run) -> int:
    """Whoever states the paths or a tolerance has said how much work the price is worth."""
    settings = run.plan.settings
    chunks = min(
        int(scheme.affordable_chunks(_CHUNKS)), (settings.paths or _PATHS) // scheme.chunk_paths
    )
    return max(int(chunks * sizing.effort(settings)), _FEWEST_CHUNKS)


def _sampler(scheme: TradeScheme, run: Run, names: list[str], today: bool = False) -> Pathwise:
    first = tuple(name for name in names if name != "gamma")
    return scheme.program(
        ("pathwise", first, today), lambda: Pathwise(scheme, run.cluster, first, today)
    )


def trace(scheme: TradeScheme, run: Run, names: list[str]) -> None:
    sampler = _sampler(scheme, run, names)
    sampler.first_order.trace(scheme, ("pathwise", *sampler.key), run, np.zeros((), scheme.dtype))


def greeks(
    scheme: TradeScheme, run: Run, names: list[str], priced: Result
) -> dict[str, tuple[Array, Array]]:
    """Each Greek with its standard error. A pilot sample decides how many paths they take."""
    sampler = _sampler(scheme, run, names, is_exercised_today(priced))
    fewest, deadline = usual_chunks(scheme, run), run.deadline(1.0)

    def sized(
        evaluate: Evaluator, stream: Stream, noisy: set[str], *arguments: Array
    ) -> dict[str, Estimate]:
        needed = [fewest]
        if run.plan.settings.paths or run.plan.settings.tolerance:
            noisy = noisy - {"vega"}
        if noisy:
            pilot = evaluate(run, stream, _FEWEST_CHUNKS, *arguments, deadline=deadline)
            for name in noisy:
                seen = pilot[name].mean, pilot[name].error, pilot[name].count
                most = _STRETCH[name] * fewest
                small = sizing.small_size(name, priced.price, scheme.problem)
                needed.append(int(sizing.draws_for(sizing.NOISY_ERROR, *seen, most, small)))
        return evaluate(run, stream, max(needed), *arguments, first=2**40, deadline=deadline)

    found = {}
    if sampler.names:
        noisy, no_margin = set(sampler.names) & set(_STRETCH), np.zeros((), scheme.dtype)
        found = sized(sampler.first_order, Stream.GREEKS, noisy, no_margin)
    if "gamma" in names:
        problem, size = scheme.problem, np.zeros(len(scheme.problem.x0), scheme.dtype)
        size[: problem.assets] = gamma_bumps(problem, scheme.dtype)
        sampler.second_order.trace(scheme, ("gamma", *sampler.key), run, size)
        found |= sized(sampler.second_order, Stream.GAMMA, {"gamma"}, size)
    allowances = _policy_errors(sampler, run, width_of(priced)) if sampler.names else {}
    return {k: (found[k].mean, np.hypot(found[k].error, allowances.get(k, 0.0))) for k in names}


def _policy_errors(sampler: Pathwise, run: Run, width: float) -> dict[str, Array]:
    """Half the change in each Greek as the decisions within `width` of indifference are turned.

    A price feels a wrong decision to second order, but a Greek feels it to first.
    """
    scheme, sides = sampler.scheme, []
    if not scheme.problem.has_choice:
        return {}
    for margin in np.array([width, -width], scheme.dtype):
        # No deadline: both sides must have the same few paths.
        sides.append(sampler.first_order(run, Stream.GREEKS, _MARGIN_CHUNKS, margin, first=2**41))
    return {name: 0.5 * (sides[0][name].mean - sides[1][name].mean) for name in sampler.names}
