"""The bracket's subnetworks, their loss, and what they say of a state."""

from functools import partial
from typing import NamedTuple

import numpy as np

from deepbsde_tf.core.arithmetic import last_sum, like
from deepbsde_tf.core.axes import at_steps, each, finite, on_each_date
from deepbsde_tf.core.backend import Array, Model, Tensor, Variable, graph, tf
from deepbsde_tf.core.problem import Paths
from deepbsde_tf.core.reuse.shapes import Shape
from deepbsde_tf.networks.hinges import hinge_mean
from deepbsde_tf.solvers.bracket.convex_driver import (
    Means,
    Tangent,
    beta_of,
    driver_on,
    linearised,
    tangent_at,
    weights,
)
from deepbsde_tf.solvers.bracket.martingale import Coefficients, Martingale
from deepbsde_tf.solvers.bracket.recursion import Foresight, values_by_side
from deepbsde_tf.solvers.bracket.scales import Scales, measure
from deepbsde_tf.solvers.stopping.claim import Terms
from deepbsde_tf.solvers.stopping.features import (
    Features,
    Offers,
    features_of,
    features_on,
    linear_moves_on,
)
from deepbsde_tf.solvers.stopping.path_sources import MOVES
from deepbsde_tf.solvers.stopping.policy import (
    PolicyScheme,
    flows,
    one_fewer,
    policy_values,
    with_today,
)
from deepbsde_tf.solvers.stopping.reading import Reader, Seen, seen
from deepbsde_tf.solvers.stopping.traced import TracedStopping
from deepbsde_tf.solvers.stopping.walk import Start
from deepbsde_tf.training.optimizers import Optimizer, Soap
from deepbsde_tf.training.plan import Architecture
from deepbsde_tf.training.scheme import Columns
from deepbsde_tf.training.streams import Stream, random_key

_INPUT_BOUND = 5.0  # spreads; the outputs stay constant beyond, and so grow as their scales do
_VALUE = 0.5  # the usual size of the value's output, in units of the time value


class Batch(NamedTuple):
    """Paths with all that the subnetworks say of them."""

    paths: Paths
    features: Features
    continuation: Tensor  # C [time, path, right]
    level: Tensor  # [time, path, 1]: the size of the value's moves here, relative to the usual
    terms: Coefficients
    increments: Tensor  # dM [time, path, right]
    final: Tensor  # Y_n [path, 1]
    tangent: Tangent | None  # of the driver, unless pricing is linear


class InnerSums(NamedTuple):
    """Sums over `count` inner draws of each period; the last two only under a driver."""

    count: Tensor
    residuals: Tensor  # R [time, path, right]
    betas: Tensor = None  # [time, path, noise]
    products: Tensor = None  # beta (R - y) [time, path, noise]


class BracketScheme(PolicyScheme):
    """Subnetwork i gives the continuation value C_i and the martingale increment dM_i.

    Under a driver, C_i includes h f, and the projection of dM_i on the noise is Z_i.
    """

    side_by_side = 2
    linearises = True

    def __init__(self, shape: Shape[TracedStopping], architecture: Architecture) -> None:
        from deepbsde_tf.networks.stacked import StackedNetwork  # loads TensorFlow

        super().__init__(shape, architecture)
        features, moves = self.feature_shapes()
        self.martingale = Martingale(self.steps, features, moves, self.dtype)
        heads = {k: size * self.rights for k, size in {"value": 1, **self.martingale.heads}.items()}
        self.features = features.values.shape[1] + 2
        self.networks = StackedNetwork(
            self.steps,
            self.features,
            architecture.hidden,
            heads,
            activation="silu",
            dtype=self.dtype,
        )
        self.scales = self.table(np.ones((self.steps, len(Scales._fields))))
        self.z_correction = None  # [time, noise]: what the sample adds to Z; today's alone
        if not self.outline.linear:
            self.z_correction = self.table(np.zeros((self.steps, self.outline.noise_dim)))
        # How many of each number of rights can still be used after each date: [time, 1, right].
        dates_ahead = np.cumsum(self.exercisable[::-1])[::-1][1:, None, None]
        self.usable = np.minimum(np.arange(1, self.rights + 1), dates_ahead)

    def layers(self) -> list[list[Variable]]:
        directions = self.martingale.directions
        return self.networks.layers() + ([] if directions is None else [[directions]])

    def optimizer(self) -> Optimizer:
        return Soap(self.layers())

    def blend(self) -> Tensor:
        return self.neighbours()

    def state(self) -> dict[str, Variable]:
        directions = self.martingale.directions
        extra = {} if directions is None else {"directions": directions}
        if self.z_correction is not None:
            extra["z_correction"] = self.z_correction
        return {**self.networks.state(), "scales": self.scales, **extra}

    # Before training

    def initialise(self) -> None:
        """Draw the first weights, and take the scales from a sample."""
        hinted = self.martingale.ranked or not self.problem.own_code
        emphasis = np.full(self.features, (0.5 if hinted else 1) * self.features**-0.5)
        emphasis[:2] = 1.0  # the moneyness tells most
        self.networks.initialise(emphasis, self.plan.settings.seed)
        self.martingale.initialise(self.plan.settings.seed)
        if self.z_correction is not None:
            self.z_correction.assign(tf.zeros_like(self.z_correction))
        features, moneyness, volatility, discounts, cash, value = self._calibration()
        values = [value := value.astype(float)]
        for paid, discount in zip(cash[::-1], discounts[::-1], strict=True):
            values.append(value := paid + discount * value)
        scales = measure(
            moneyness, volatility, discounts, np.array(values[:0:-1]), np.diff(self.times)
        )
        self.scales.assign(self.constant(scales))
        inputs = _inputs(moneyness[:-1], features, volatility, self._scales(None))
        self.networks.standardise.adapt(inputs.numpy(), _INPUT_BOUND)

    def training_sample(self, key: Tensor, pairs: int) -> Seen:
        paths = self.source(MOVES, Start.DISPERSED)(key, 2 * pairs)
        return self.narrowed(self.reading(seen, paths))

    def _calibration(self) -> list[Array]:
        """Return the features, the moneyness and its volatility, D, c and the redemption."""
        if self._reader is not None:
            key = random_key(self.plan.settings.seed, Stream.CALIBRATION)
            paths = self.source(MOVES, Start.DISPERSED)(key, self.calibration_paths)
            return _for_scales(self._reader, paths)

        def sample(xi: Tensor) -> list[Tensor]:
            problem = self.traced()
            paths = problem.simulate(problem.dispersed(xi[0]), xi[1:])
            if not problem.linear:  # the driver's part, with the moneyness for y and no z
                x, moneyness = paths.x[:-1], features_of(problem, paths.x[:-1]).moneyness
                f = finite(tangent_at(problem, x, moneyness, 0 * paths.shocks).f)
                paths = paths._replace(cash=flows(paths)[..., 0] + problem.lengths[:, None] * f)
            return _for_scales(problem.on_rows, paths)

        xi = self.calibration_noise(1)  # It runs once, so XLA would cost more than it saves.
        traced = self.program("calibration", lambda: self.trace("calibration", graph(sample), [xi]))
        return [x.numpy() for x in traced(xi)]

    # The subnetworks

    def _scales(self, steps: Tensor) -> Scales:
        """Each [time, 1, 1]."""
        return Scales(*tf.unstack(at_steps(self.scales, steps)[:, None, None], axis=3))

    def _count(self, steps: Tensor) -> Tensor:
        """[time, 1, right]: about how many single rights each number of them is worth."""
        return at_steps(self.constant(np.maximum(self.usable, 1)), steps)

    def _value(self, output: Tensor, features: Features, steps: Tensor) -> tuple[Tensor, Tensor]:
        """C and the level. C starts as the cash flows plus the payoff's mean under a normal law."""
        scales = self._scales(steps)
        prior = scales.remaining * hinge_mean(features.moneyness[..., None] / scales.remaining)
        level = 1 + prior / scales.doubling
        held = at_steps(self.constant(self.usable * (not self.outline.claim.issuer_decides)), steps)
        learned = _VALUE * scales.time_value * level * self._count(steps) * output
        return scales.flows + held * prior + learned, level

    def continuation(self, features: Features, steps: Tensor = None) -> Tensor:
        inputs = _inputs(
            features.moneyness, features.values, features.moneyness_volatility, self._scales(steps)
        )
        return self._value(self.networks.head("value", inputs, steps), features, steps)[0]

    def outputs(
        self, features: Features, steps: Tensor = None
    ) -> tuple[Tensor, Tensor, Coefficients]:
        """C, the level, and the martingale's coefficients."""
        scales = self._scales(steps)
        heads = self.networks(
            _inputs(features.moneyness, features.values, features.moneyness_volatility, scales),
            steps,
        )
        continuation, level = self._value(heads.pop("value"), features, steps)
        by_right = {
            name: tf.reshape(head, [head.shape[0], -1, self.rights, head.shape[2] // self.rights])
            for name, head in heads.items()
        }
        terms = self.martingale.coefficients(
            by_right, features, scales, level, self._count(steps), steps
        )
        return continuation, level, terms

    # Paths

    def batch(self, problem: TracedStopping, sample: Seen) -> Batch:
        paths, features, moves, final = sample
        continuation, level, terms = self.outputs(features)
        increments, tangent = self.martingale.increments(terms, moves), None
        if not problem.linear:
            tangent = self._tangent(problem, paths.x[:-1], features, continuation, terms)
        return Batch(paths, features, continuation, level, terms, increments, final[0], tangent)

    def _tangent(
        self,
        problem: TracedStopping,
        x: Tensor,
        features: Features,
        waiting: Tensor,
        terms: Coefficients,
    ) -> Tangent:
        z = self._projection(problem, x, features, each(tf.stop_gradient, terms), None, 1.0)
        return tangent_at(problem, x, waiting[..., 0], z)

    def residuals(
        self, paths: Paths, offers: Offers, waiting: Tensor, final: Tensor, increments: Tensor
    ) -> Tensor:
        """R [time, path, right], from G and C on the dates 1..n - 1, and Y_n."""
        values = self.later_values(offers, waiting, final)
        return flows(paths) + paths.discounts[..., None] * values - increments

    def own_residuals(self, batch: Batch) -> Tensor:
        offers, waiting = batch.features.offers.later(), batch.continuation[1:]
        return self.residuals(batch.paths, offers, waiting, batch.final, batch.increments)

    def means(self, problem: TracedStopping, batch: Batch, sums: InnerSums | None = None) -> Means:
        """Over the path and its inner draws. Z's is their sample covariance, if there are any."""
        assert batch.tangent is not None
        y, beta = batch.tangent.y, beta_of(problem, batch.paths)
        own = self.own_residuals(batch)[..., 0] - y
        mean, covariance = own, beta * own[..., None]
        if sums is not None:
            count = sums.count
            mean = (own + sums.residuals[..., 0] - count * y) / (count + 1)
            covariance += (
                sums.products - tf.minimum(count, 1) * (beta + sums.betas) * mean[..., None]
            )
            covariance /= tf.maximum(count, 1)
        offers, waiting = batch.features.offers.later(), batch.continuation[1:]
        later = self.later_values(offers, waiting, batch.final)[..., 0]
        return Means(later, y + mean, batch.tangent.z + covariance, beta)

    def linearised(self, problem: TracedStopping, bumped: TracedStopping, paths: Paths) -> Paths:
        """The tangent is the best of a family, so a Greek may hold it fixed."""
        if problem.linear:
            return paths
        x, h = tf.stop_gradient(paths.x[:-1]), problem.lengths
        features = features_of(problem, x)
        waiting, _, terms = self.outputs(features)
        tangent = self._tangent(problem, x, features, waiting, terms)
        f = on_each_date(
            partial(driver_on, bumped), problem.starts, paths.x[:-1], tangent.y, tangent.z
        )
        cash = h[:, None] * (f - tangent.f_y * tangent.y - last_sum(tangent.f_z * tangent.z))
        weight = weights(tangent, h, beta_of(problem, paths))
        return paths._replace(cash=cash, discounts=weight * paths.discounts)

    def foresights(self, batch: Batch) -> list[Foresight]:
        """Return the side of each dual. A game has that of its lower bound first."""
        (amounts, call), waiting = batch.features.offers, batch.continuation
        allowed, issuer = self.allowed(amounts), self.outline.claim.issuer_decides
        if call is None:
            return [Foresight(amounts, allowed, self.obliged(self.steps), issuer)]
        stops, _, calls = self.decisions(batch.features.offers, waiting)
        exercises, would_call = stops & ~calls, allowed & (call[..., None] < waiting)
        when_called = tf.where(would_call[..., 0], tf.maximum(amounts, call), amounts)
        return [
            Foresight(tf.where(exercises[..., 0], amounts, call), allowed, exercises, True),
            Foresight(when_called, allowed, would_call, False),
        ]

    def bounds(self, batch: Batch) -> list[Tensor]:
        """Return Y [time + 1, path, right] of the policy, of never stopping, and of each dual."""
        stops, amounts, _ = self.decisions(batch.features.offers, batch.continuation)
        policies = [Foresight.following(amounts, each) for each in (stops, stops & False)]
        cash, sides = flows(batch.paths) - batch.increments, policies + self.foresights(batch)
        return values_by_side(batch.paths.discounts, cash, sides, batch.final)

    def values_of(
        self, problem: TracedStopping, sample: Seen, exercises_today: bool = False
    ) -> Tensor:
        batch = self.batch(problem, sample)
        discounts, cash = batch.paths.discounts, flows(batch.paths) - batch.increments
        if batch.tangent is not None:
            form = linearised(problem, discounts, batch.tangent, self.means(problem, batch))
            discounts, cash = form.discounts, form.cash[..., None]
        stops, amounts, _ = self.decisions(batch.features.offers, batch.continuation)
        stops = with_today(stops, exercises_today)
        return policy_values(discounts, cash, amounts, stops, batch.final)[0, :, -1:]

    def loss(self, drawn: Seen, centre: Tensor) -> Columns:
        """sum_i E[((c_i + D_i Y_{i+1} - C_i - dM_i) / level_i)^2], for the policy's Y, fixed."""
        problem = self.traced()
        batch = self.batch(problem, drawn)
        if batch.tangent is not None:  # the driver at the learned values is one more cash flow
            cash = tf.stop_gradient(problem.lengths[:, None] * batch.tangent.f)
            batch = batch._replace(paths=batch.paths._replace(cash=cash))
        paths, fixed = batch.paths, tf.stop_gradient(batch.increments)
        policy, _, *other, dual = self.bounds(batch._replace(increments=fixed))
        target = tf.stop_gradient(flows(paths) + paths.discounts[..., None] * policy[1:])
        residuals = (target - batch.continuation - batch.increments) / batch.level
        squares = tf.reduce_mean(tf.square(residuals / self._count(None)), axis=2)
        if paths.detail.survival is not None:  # a state in which the contract ends needs no value
            squares *= tf.pad(paths.detail.survival[:-1], [[1, 0], [0, 0]], constant_values=1)
        errors = tf.reduce_mean(squares, axis=1)
        means = [tf.reduce_mean(values[0, ::2, -1]) for values in (*(other or [policy]), dual)]
        lower, upper = means[::-1] if problem.claim.issuer_decides else means
        objective = tf.reduce_sum(errors / tf.square(self._scales(None).time_value[:, 0, 0]))
        return {
            "objective": objective,
            "loss": tf.reduce_sum(errors),
            "lower": lower,
            "upper": upper,
        }

    # Queries

    def subnetwork(self, step: int) -> Model:
        """The features of a state -> the unscaled outputs, by name."""
        return self.networks.subnetwork(step)

    def along_paths(self, xi: Tensor) -> tuple[Tensor, ...]:
        """The networks' values, of a contract that is not yet exercised."""
        problem = self.traced()
        paths = problem.simulate(problem.x0[None], xi)

        def on_date(at: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            rights = tf.ones_like(at[1][:, : int(self.rights > 1)]) * self.rights
            found = self.query(at[0], tf.concat([at[1], rights], axis=1))
            return found["value"], found["z"]

        dates = tf.range(self.steps + 1), paths.x
        y, z = tf.map_fn(on_date, dates, fn_output_signature=(xi.dtype,) * 2)
        return paths.x, paths.shocks, y[..., None], z[:-1, :, None]

    def query(self, step: Tensor, x: Tensor, on_grid: Tensor = True) -> Columns:
        """Z_i = E[dM_i xi] / sqrt(h), which by Stein's lemma gives the delta of C_i."""
        problem, (x, rights) = self.traced(), self.split_state(x)
        features = features_of(problem, x[None], step[None])
        found = self.decide(problem, x, features, step, on_grid)
        value, used = (tf.reduce_sum(rights * like(found[k], x), 1) for k in ("value", "exercise"))
        # Once a right is used, the sensitivity is that of what it pays and of the rights left.
        exercise, over = used > 0, step == self.steps
        kept = tf.where(exercise[:, None], one_fewer(rights[:, ::-1])[:, ::-1], rights)
        called = like(found["issuer_exercise"][:, 0], x) if problem.claim.is_game else 0 * used
        kept *= 1 - called[:, None]
        z = self._z(problem, x, features, tf.minimum(step, self.steps - 1), kept * like(~over, x))
        date, t = problem.dated(x[None], step[None]), tf.gather(problem.grid_terms["time"], step)
        with tf.GradientTape() as tape:
            tape.watch(x)
            redeemed = like(over & ~exercise, x) * problem.walk.amount("redemption", date, x)
            paid = used * problem.walk.amount("exercise_value", date, x) + (1 - called) * redeemed
            if problem.claim.is_game:
                paid += called * problem.walk.amount("call_value", date, x)
        slope = problem.walk.own_state(tape.gradient(paid, x, unconnected_gradients="zero"))
        answers = {"value": value, "exercise": exercise, "z": z + problem.z_of(t, x, slope)}
        hedge = problem.hedge(t, x, z[:, None])
        answers |= {k: found[k][:, 0] for k in found.keys() & {"issuer_exercise"}}
        return answers if hedge is None else answers | {"hedge": hedge + slope[:, : problem.assets]}

    def _z(
        self, problem: TracedStopping, x: Tensor, features: Features, step: Tensor, rights: Tensor
    ) -> Tensor:
        terms = self.outputs(features, step[None])[2]
        z = self._projection(problem, x[None], features, terms, step[None], rights)[0]
        return z if self.z_correction is None else z + rights * tf.gather(self.z_correction, step)

    def _projection(
        self,
        problem: TracedStopping,
        x: Tensor,
        features: Features,
        terms: Coefficients,
        steps: Tensor,
        rights: Tensor,
    ) -> Tensor:
        """E[dM xi] / sqrt(h) [time, path, noise], summed over a mask of `rights`."""
        xi = tf.zeros_like(features.direction)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(xi)
            moves = problem.on_rows(linear_moves_on, steps, x, features, xi)
            linear = rights * self.martingale.increments(terms, moves, steps, linear=True)
        return tape.gradient(linear, xi) / tf.sqrt(at_steps(problem.lengths, steps))[:, None, None]

    def correct_z0(self, z0: Array) -> None:
        """Make the queries give this Z today at x0."""
        assert self.z_correction is not None
        problem, step, correction = self.traced(), tf.constant(0), np.zeros(self.z_correction.shape)
        self.z_correction.assign(self.constant(correction))
        features = features_of(problem, problem.x0[None, None], step[None])
        correction[0] = z0 - self._z(problem, problem.x0[None], features, step, 1.0).numpy()[0]
        self.z_correction.assign(self.constant(correction))


def _for_scales(read: Reader, paths: Paths) -> list[Tensor]:
    features, redemption = read(_with_redemption, None, paths.x)
    states = features.values[:-1], features.moneyness, features.moneyness_volatility[:-1]
    cash = 0 * paths.discounts if paths.cash is None else paths.cash
    return [*states, paths.discounts, cash, redemption[-1]]


def _with_redemption(problem: TracedStopping, date: Terms, x: Tensor) -> tuple[Features, Tensor]:
    return features_on(problem, date, x).for_policy(), problem.walk.amount("redemption", date, x)


def _inputs(
    moneyness: Tensor, features: Tensor | Array, volatility: Tensor, scales: Scales
) -> Tensor:
    """The features' values, between two more: [time, path, feature].

    The first resolves the strike ever finer near maturity. The last is the logarithm of the price
    for a call or a put, which tells states apart that are all far from the strike.
    """
    near_strike = tf.tanh(0.5 * moneyness[..., None] / scales.remaining)
    return tf.concat(
        [near_strike, features, tf.math.log(volatility[..., None] + scales.slow)], axis=2
    )
