"""The bracket scheme: a learned policy bounds the price below, and a learned martingale above."""

from typing import Any, NamedTuple

import numpy as np

from deepbsde_tf._backend import Array, Tensor, compiled, like, tf
from deepbsde_tf.engine.plan import Plan
from deepbsde_tf.engine.scheme import Columns
from deepbsde_tf.methods.policy import PolicyScheme, by_time, rows
from deepbsde_tf.networks import martingale
from deepbsde_tf.networks.stacked import Subnetworks, at_steps
from deepbsde_tf.options.problem import OptionProblem
from deepbsde_tf.options.view import Moves, View, moves

_ALONG_HINGES = 6  # along the payoff's gradient
_LEARNED_HINGES = 4  # along learned directions
_RIVAL_HINGES = 16  # more of those where assets are ranked: two for each leader, up to this
_DISPERSION = 0.05  # of the term: how long training paths wander before they start


class Terms(NamedTuple):
    """The outputs of the subnetworks in money: [time, path] or [time, path, term]."""

    continuation: Tensor
    level: Tensor  # the size of the value's moves at this state, relative to the date's mean
    holdings: Tensor  # of each gain
    z: Tensor  # on xi itself, or None
    amplitudes: Tensor
    shifts: Tensor


class Paths(NamedTuple):
    """A batch as the recursions need it; [time, path] unless noted."""

    x: Tensor  # [time, path, state], without the last state
    view: View
    terms: Terms
    discounts: Tensor
    increments: Tensor  # dM_i
    final_payoff: Tensor  # [path]


class BracketScheme(PolicyScheme):
    """Subnetwork i gives the continuation value C_i and the martingale increment dM_i."""

    extra_draws = 1

    def __init__(self, problem: OptionProblem, times: Array, plan: Plan) -> None:
        super().__init__(problem, times, plan)
        view, sample = self._shapes()
        features = view.features.shape[2] + 1
        shocks = 0 if sample.shocks is None else sample.shocks.shape[2]
        ranked = view.leaders is not None
        rivals = min(2 * shocks, _RIVAL_HINGES) if ranked else 0
        learned = _LEARNED_HINGES + rivals if shocks > 1 else 0
        hinges = _ALONG_HINGES + learned
        heads = {"value": 1, "holdings": sample.gains.shape[2], "amplitudes": hinges}
        heads |= {"shifts": hinges, **({"z": shocks} if shocks and not ranked else {})}
        emphasis = np.full(features, (0.5 if problem.built_in else 1) * features**-0.5)
        emphasis[:2] = 1.0  # the intrinsic value tells most
        seed = plan.settings.seed
        self.networks = Subnetworks(
            self.steps, emphasis, plan.hidden, heads, activation="silu", dtype=self.dtype, seed=seed
        )
        self.offsets = np.append(np.linspace(-1.5, 1.5, _ALONG_HINGES), np.zeros(learned))
        self.directions = None
        if learned:
            start = np.random.default_rng(seed).normal(size=(shocks, learned))
            if ranked:
                start = 0.05 * start + martingale.rival_directions(shocks, learned)
            self.directions = martingale.Directions(self.steps, start, self.dtype)
        # For each date: the spread of the intrinsic value so far, over one step, and until
        # maturity; the size of the time value; and the intrinsic value that doubles `level`.
        self.scales = self.table(np.ones((self.steps, 5)))
        self._pilot = compiled(self._pilot_sample)
        self._features = compiled(lambda view: self._inputs(view, None))

    def _shapes(self) -> tuple[View, Moves]:
        x, first = self.x0[None], tf.constant([0])
        view = self.view(x, first)
        return view, self._moves(x, view, tf.zeros([1, 1, self.problem.noise_dim], x.dtype), first)

    def trainable(self) -> list[Any]:
        extra = [] if self.directions is None else [self.directions.vectors]
        return [*self.networks.layer_weights().values(), *extra]

    def state(self) -> dict[str, Any]:
        extra = {} if self.directions is None else {"directions": self.directions.vectors}
        return {**self.networks.state(), "scales": self.scales, **extra}

    def _pilot_sample(self, xi: Tensor) -> tuple[View, Tensor, Tensor]:
        x = self.problem.simulate(self.times, self._dispersed_start(xi[0]), xi[1:])
        final = self.traced().intrinsic(self.constant(self.times[-1]), x[-1])
        view = self.view(x[:-1])
        return View(view.intrinsic, view.features, *[None] * 4), final, self.discounts(x[:-1])

    def calibrate(self) -> None:
        """Measure the scales that let one learning rate serve any trade in any units."""
        view, final, discounts = self._pilot(self.calibration_noise(self.extra_draws))
        g = np.vstack([view.intrinsic, final[None]]).astype(float)
        to_maturity = np.cumprod(discounts.numpy()[::-1], axis=0)[::-1]
        tiny = 1e-6 * np.abs(g).mean() or 1e-12
        step, remaining = np.diff(g, axis=0).std(axis=1), (g[-1] - g[:-1]).std(axis=1)
        time_value = 0.4 * np.sqrt(np.mean((to_maturity * g[-1] - g[:-1]) ** 2, axis=1))
        doubling = np.full(self.steps, 3 * g.std())
        scales = np.stack([g[:-1].std(axis=1), step, remaining, time_value, doubling], axis=1)
        self.scales.assign(self.constant(scales + tiny))
        self.networks.standardise.adapt(self._features(view).numpy())

    def _dispersed_start(self, xi: Tensor) -> Tensor:
        """Every other path starts away from x0, so that subnetwork 0 knows the states near it."""
        x0 = tf.tile(self.x0, [xi.shape[0], 1])
        h = self.constant(min(_DISPERSION * self.problem.maturity, 0.25))
        moved = self.problem.step(self.constant(0.0), h, x0, xi)
        return tf.where((np.arange(xi.shape[0]) % 2 == 1)[:, None], moved, x0)

    def _inputs(self, view: View, steps: Tensor) -> Tensor:
        """The view's features, led by one that resolves the strike ever finer near maturity."""
        remaining = at_steps(self.scales, steps)[:, 2:3]
        return tf.concat([tf.tanh(0.5 * view.intrinsic / remaining)[..., None], view.features], 2)

    def terms(self, view: View, steps: Tensor = None) -> Terms:
        """Run the subnetworks. C_i starts as the payoff's mean under a normal law."""
        scales = tf.unstack(at_steps(self.scales, steps)[:, None], axis=2)
        so_far, step, remaining, time_value, doubling = scales
        outputs = self.networks(self._inputs(view, steps), steps)
        prior = remaining * martingale.hinge_mean(view.intrinsic / remaining)
        level = 1 + prior / doubling
        size = (step * level)[..., None]
        reach = tf.clip_by_value(0.5 * so_far / step, 1.0, 10.0)[..., None]
        z = outputs.get("z")
        # The factors are each output's usual size, so that all learn at one rate.
        return Terms(
            continuation=prior + 0.5 * time_value * level * outputs["value"][..., 0],
            level=level,
            holdings=0.5 * outputs["holdings"],
            z=None if z is None else 0.1 * size * z * self.problem.noise_dim**-0.5,
            amplitudes=0.2 * size * outputs["amplitudes"],
            shifts=self.constant(self.offsets) + reach * outputs["shifts"],
        )

    def continuation(self, view: View, steps: Tensor = None) -> Tensor:
        return self.terms(view, steps).continuation

    def _moves(
        self, x: Tensor, view: View, xi: Tensor, steps: Tensor, linear: bool = False
    ) -> Moves:
        t, h = self.clock(self.times, x, steps), self.clock(np.diff(self.times), x, steps)
        found = moves(self.problem, t, h, rows(x), rows(view), rows(xi), linear)
        return by_time(found, x.shape[0])

    def increments(
        self,
        x: Tensor,
        view: View,
        terms: Terms,
        xi: Tensor,
        steps: Tensor = None,
        linear: bool = False,
    ) -> Tensor:
        """dM = holdings . gains + Z . xi + sum_k a_k [(u_k . xi + b_k)^+ - E(...)]: [time, path].

        With `linear`, the projection of dM on xi.
        """
        move = self._moves(x, view, xi, steps, linear)
        normals, amplitudes = tf.tile(move.along, [1, 1, _ALONG_HINGES]), terms.amplitudes
        if self.directions is not None:
            vectors = at_steps(self.directions.vectors.value, steps)
            learned, exists = martingale.unit_projections(move.shocks, view.covariance, vectors)
            normals = tf.concat([normals, learned], axis=2)
            amplitudes *= tf.pad(exists, [[0, 0], [0, 0], [_ALONG_HINGES, 0]], constant_values=1)
        kink = martingale.linearised_hinge if linear else martingale.hinge
        total = tf.reduce_sum(amplitudes * kink(normals, terms.shifts), axis=2)
        total += tf.reduce_sum(terms.holdings * move.gains, axis=2)
        return total if terms.z is None else total + tf.reduce_sum(terms.z * xi, axis=2)

    def paths(self, x0: Tensor, xi: Tensor) -> Paths:
        """Simulate from x0 with xi [time, path, noise], and run the subnetworks."""
        x = self.problem.simulate(self.times, x0, xi)
        view = self.view(x[:-1])
        terms = self.terms(view)
        increments = self.increments(x[:-1], view, terms, xi)
        return Paths(x[:-1], view, terms, self.discounts(x[:-1]), increments, self.final_payoff(x))

    def recursion(self, paths: Paths) -> tuple[Tensor, Tensor, Tensor]:
        """L and U [time + 1, path], and the policy's decisions [time, path].

        From L_n = U_n = G_n, and with the second form on exercise dates:
            L_i = D_i L_{i+1} - dM_i;   G_i if G_i > max(C_i, 0)
            U_i = D_i U_{i+1} - dM_i;   max(U_i, G_i)
        The best policy never exercises for nothing, so dates with G_i = 0 need no `max`.
        """
        payoffs = paths.view.intrinsic
        rights = self.rights(payoffs)
        stops = rights & (payoffs > paths.terms.continuation)

        def back(later: tuple[Tensor, Tensor], at: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
            discount, dm, payoff, right, stop = at
            lower, upper = (discount * bound - dm for bound in later)
            return tf.where(stop, payoff, lower), tf.where(right, tf.maximum(upper, payoff), upper)

        inputs = (paths.discounts, tf.stop_gradient(paths.increments), payoffs, rights, stops)
        bounds = tf.scan(back, inputs, (paths.final_payoff,) * 2, reverse=True)
        lower, upper = (tf.concat([bound, paths.final_payoff[None]], axis=0) for bound in bounds)
        return lower, upper, stops

    def loss(self, xi: Tensor, centre: Tensor) -> Columns:
        """sum_i E[((D_i L_{i+1} - C_i - dM_i) / level_i)^2], with L held fixed."""
        paths = self.paths(self._dispersed_start(xi[0]), xi[1:])
        lower, upper, _ = self.recursion(paths)
        target = tf.stop_gradient(paths.discounts * lower[1:])
        residuals = target - paths.terms.continuation - paths.increments
        errors = tf.reduce_mean(tf.square(residuals / paths.terms.level), axis=1)
        return {
            "objective": tf.reduce_sum(errors / tf.square(self.scales[:, 3])),
            "loss": tf.reduce_sum(errors),
            "lower": tf.reduce_mean(lower[0, ::2]),
            "upper": tf.reduce_mean(upper[0, ::2]),
        }

    def values(self, intrinsic: Tensor, continuation: Tensor) -> Tensor:
        """V_i = max(G_i, C_i) on exercise dates and C_i between them, for i = 1..n."""
        before_maturity = self.constant(self.times[1:] < self.times[-1])[:, None]
        waiting = tf.nn.relu(continuation) * before_maturity
        return tf.where(self.exercisable[1:, None], tf.maximum(intrinsic, waiting), waiting)

    def next_values(self, paths: Paths) -> Tensor:
        """V_{i+1}(X_{i+1}) along the paths: [time, path]."""
        final = paths.final_payoff[None]
        shifted = (paths.view.intrinsic, paths.terms.continuation)
        return self.values(*(tf.concat([column[1:], final], axis=0) for column in shifted))

    def branch_residuals(self, paths: Paths, xi: Tensor) -> Tensor:
        """D_i V_{i+1} - dM_i [time, path], had each step been driven by xi instead."""
        x, following = paths.x, np.arange(1, self.steps + 1)
        t, h = self.clock(self.times, x), self.clock(np.diff(self.times), x)
        view = self.view(by_time(self.problem.step(t, h, rows(x), rows(xi)), self.steps), following)
        continuation = self.continuation(view, np.minimum(following, self.steps - 1))
        increments = self.increments(x, paths.view, paths.terms, xi)
        return paths.discounts * self.values(view.intrinsic, continuation) - increments

    def bounds(self, paths: Paths, branch_total: Tensor, branches: Tensor) -> Columns:
        """L_0 and U_0 on each path, with the martingale refined by one-step branches.

        With R = D V_{i+1} - dM on the path and R_1..R_J on its branches, dM gains
        (J R - sum_j R_j) / (J + 1). That has mean zero, and leaves 1 / (J + 1) of R's variance.
        """
        count = like(branches, branch_total)
        residuals = paths.discounts * self.next_values(paths) - paths.increments
        increments = paths.increments + (count * residuals - branch_total) / (count + 1)
        lower, upper, stops = self.recursion(paths._replace(increments=increments))
        exercised = self.stopping_dates(stops, paths.final_payoff)
        return {"lower": lower[0], "upper": upper[0], "exercised": exercised}

    def subnetwork(self, step: int) -> Any:
        """The features of a state -> the unscaled outputs, by name."""
        return self.networks.subnetwork(step)

    def query(self, step: Tensor, x: Tensor, on_grid: Tensor = True) -> Columns:
        """Z_i = E[dM_i xi] / sqrt(h), which by Stein's lemma gives the delta of C_i."""
        problem, network = self.problem, tf.minimum(step, self.steps - 1)
        view, xi = (
            self.view(x[None], step[None]),
            tf.zeros([1, tf.shape(x)[0], problem.noise_dim], x.dtype),
        )
        terms = self.terms(view, network[None])
        with tf.GradientTape() as tape:
            tape.watch(xi)
            linear = self.increments(x[None], view, terms, xi, network[None], linear=True)
        z = tape.gradient(linear, xi)[0] / tf.gather(
            self.constant(np.diff(self.times) ** 0.5), network
        )
        t, answers = tf.gather(self.constant(self.times), step), self.decide(view, step, on_grid)
        hedge = problem.gradient(t, x, z[:, None])[:, 0]
        # Once the option is exercised or over, its sensitivity is the payoff's.
        settled = (answers["exercise"] | (step == self.steps))[:, None]
        slope = view.slope[0] * like(answers["exercise"], x)[:, None]
        answers["z"] = tf.where(settled, problem.exposure(t, x, slope), z)
        answers["hedge"] = tf.where(settled, slope, hedge)[:, : problem.assets]
        return answers
