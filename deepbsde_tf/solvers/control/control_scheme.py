"""A feedback control a(t, x), and the value u(t, x) of following it.

    Y_i = g(X_n) + sum over j >= i of (f_j h - Z_j dW_j),    Z_j = sigma_j^T grad u(t_j, X_j)

has the cost to go as its mean, whatever u is, and the right u takes out nearly all of its variance.
The control descends the mean of Y_0 (Han and E 2016). u is fitted to Y_i, and grad u to dY_i/dX_i.
Z moves with sigma, so it quietens the gradient of a control in the diffusion too.
"""

from typing import NamedTuple

import numpy as np

from deepbsde_tf.core import arithmetic as ops
from deepbsde_tf.core.arithmetic import last_sum, like
from deepbsde_tf.core.axes import each, finite, fixed_gradient, on_each_date
from deepbsde_tf.core.backend import Model, Tensor, Variable, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.reuse.shapes import Shape
from deepbsde_tf.equations.controlled import ResolvedControl, Step, TracedControl
from deepbsde_tf.training.optimizers import Optimizer, Soap
from deepbsde_tf.training.plan import Architecture
from deepbsde_tf.training.scheme import Columns, Scheme

_INPUT_BOUND = 8.0  # spreads of the state, beyond which the networks stay as they are
_CORNER = 0.05  # of a control's scale: the width over which a bound is rounded off
_OUTLIER = 20.0  # mean sizes, at which one path's miss of the value is cut off
_FAILED_SHARE = 0.1  # of a batch: paths that are not finite, beyond which training has diverged


class Rollout(NamedTuple):
    x: Tensor  # [time + 1, path, state]
    steps: Step
    final: Tensor  # g(X_n) [path]

    @property
    def weights(self) -> Tensor:
        """The chance [time + 1, path] of still being inside the boundary."""
        survival = self.steps.survival
        return tf.concat([tf.ones_like(survival[:1]), tf.scan(tf.multiply, survival)], axis=0)

    @property
    def cost(self) -> Tensor:
        """The whole cost of each path."""
        return tf.reduce_sum(self.weights * tf.concat([self.steps.cost, self.final[None]], 0), 0)


class Hedged(NamedTuple):
    """Each begins [time, path]."""

    y: Tensor
    value: Tensor  # u
    gradient: Tensor  # grad u [state]


class ControlScheme(Scheme[ResolvedControl, TracedControl]):
    side_by_side = 2
    extra_draws = 1  # for the start

    def __init__(self, shape: Shape[TracedControl], architecture: Architecture) -> None:
        from deepbsde_tf.networks.feedback import FeedbackNetwork  # loads TensorFlow

        super().__init__(shape, architecture)
        states, controls = self.outline.state_dim, self.outline.control_dim
        self.models = self._own_models()
        self.networks = {"value": FeedbackNetwork(states, 1, architecture.hidden, self.dtype, True)}
        if self.models is None:
            self.networks["control"] = FeedbackNetwork(
                states, controls, architecture.hidden, self.dtype
            )
        # Of each: a centre and a spread.
        sizes = {"state": [states], "control": [controls], "cost": []}
        self.scales = {name: self.table(np.ones([2, *size])) for name, size in sizes.items()}
        self.offsets = self.table(np.zeros(self.steps))  # what the sample adds to u on each date

    def _own_models(self) -> Model:
        from deepbsde_tf.training.subnetworks import Subnetworks, seeded  # This loads TensorFlow.

        own, problem = self.architecture.own, self.outline
        if own is None or own.network is None:
            return None
        shape = self.steps, problem.state_dim, problem.control_dim
        with seeded(own.seed):
            models = Subnetworks(own.network, shape, self.dtype, may_stack=own.may_stack, gives="a")
        if models.recurrent:
            raise InputError(
                "network: a control reads (t, X) alone, and cannot be recurrent; add what it must "
                "remember to the state"
            )
        return models

    def layers(self) -> list[list[Variable]]:
        ours = [layer for network in self.networks.values() for layer in network.layers()]
        return ours if self.models is None else [*ours, self.models.trainable()]

    def optimizer(self) -> Optimizer:
        return Soap(self.layers()) if self.models is None else super().optimizer()

    def state(self) -> dict[str, Variable]:
        parts = {name: network.state() for name, network in self.networks.items()}
        parts["scale"] = self.scales
        found = {f"{name}.{k}": v for name, part in parts.items() for k, v in part.items()}
        return found | {"offsets": self.offsets} | (self.models.state() if self.models else {})

    def initialise(self, scales: dict[str, np.ndarray]) -> None:
        """A user's models keep the first weights that Keras gave them."""
        for place, network in enumerate(self.networks.values()):
            network.initialise(2 * self.plan.settings.seed + place)
        for name, values in scales.items():
            self.scales[name].assign(self.constant(values))

    def refine(self, coarse: "ControlScheme") -> None:
        self.restore(coarse.weights() | {"offsets": np.zeros(self.steps, self.dtype)})

    def _inputs(self, problem: TracedControl, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        centre, spread = tf.unstack(self.scales["state"])
        scaled = tf.maximum(tf.minimum((x - centre) / spread, _INPUT_BOUND), -_INPUT_BOUND)
        return 1 - t / tf.reduce_sum(problem.lengths), scaled

    def outputs(
        self, problem: TracedControl, t: Tensor, x: Tensor, dates: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        """The control before its scale and bounds, [time, path, control]; and a model's losses."""
        left, scaled = self._inputs(problem, t, x)
        if self.models is None:
            return self.networks["control"](left, scaled), 0.0
        return self.models(scaled, t, dates=dates), self.models.losses()

    def control(self, problem: TracedControl, outputs: Tensor) -> Tensor:
        """In the user's units and bounds. A rounded corner lets a control come back from a bound,
        and keeps it off one at which a cost is infinite.
        """
        centre, scale = tf.unstack(self.scales["control"])
        a = centre + scale * outputs
        if not problem.bounded.any():
            return a
        for side, bound, bounded in zip(
            (1, -1), tf.unstack(problem.bounds), problem.bounded, strict=True
        ):
            inside, corner = side * (a - bound), _CORNER * scale
            # (inside + sqrt(inside^2 + corner^2)) / 2, in a form that does not cancel
            reach = tf.sqrt(inside * inside + corner * corner) + tf.abs(inside)
            rounded = 0.5 * (inside + tf.abs(inside) + corner * corner / reach)
            a = tf.where(bounded, bound + side * rounded, a)
        return tf.where(problem.bounded[0], tf.maximum(a, problem.bounds[0]), a)

    def u(self, problem: TracedControl, t: Tensor, x: Tensor) -> Tensor:
        """The cost to go [time, path], from times [time] and states [time, path, state]."""
        centre, spread = tf.unstack(self.scales["cost"])
        return centre + spread * self.networks["value"](*self._inputs(problem, t, x))[..., 0]

    def value(self, problem: TracedControl, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """u [time, path] and its gradient [time, path, state]."""
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(x)
            u = self.u(problem, t, x)
        return u, tape.gradient(u, x)

    def _step(
        self, problem: TracedControl, at: Columns, x: Tensor, nudge: Tensor = 0.0
    ) -> tuple[Tensor, Step]:
        """Take one Euler step under the control, with `nudge` added to its outputs."""
        outputs, _ = self.outputs(problem, at["t"][None], x[None], at["i"])
        a = self.control(problem, outputs[0] + nudge)
        step = problem.advance(at["t"], at["h"], x, a, at["xi"])
        return x + step.drift + step.noise, step

    def _clock(self, problem: TracedControl, xi: Tensor) -> Columns:
        count = xi.shape[0]
        dates = tf.constant(np.arange(count)[:, None] * self.steps // count, tf.int32)
        return {"t": problem.starts, "h": problem.lengths, "i": dates, "xi": xi}

    def rollout(self, problem: TracedControl, x0: Tensor, xi: Tensor) -> Rollout:
        """Euler's steps under the control, on the grid or on a finer one."""
        x0 = tf.broadcast_to(x0, [xi.shape[1], problem.state_dim])
        later, steps = tf.scan(
            lambda before, at: self._step(problem, at, before[0]),
            self._clock(problem, xi),
            (x0, Step(x0, x0, x0[:, 0], x0[:, 0])),
        )
        return Rollout(tf.concat([x0[None], later], 0), steps, problem.terminal(later[-1])[:, 0])

    def hedged(self, problem: TracedControl, paths: Rollout) -> Hedged:
        u, gradient = self.value(problem, problem.starts, paths.x[:-1])
        spent = paths.steps.cost - tf.reduce_sum(gradient * paths.steps.noise, axis=2)
        steps = spent, paths.steps.survival
        y = tf.scan(lambda later, at: at[0] + at[1] * later, steps, paths.final, reverse=True)
        return Hedged(y, u, gradient)

    def adjoints(
        self, problem: TracedControl, paths: Rollout, xi: Tensor, gradient: Tensor, bend: Tensor
    ) -> list[Tensor]:
        """Return Y_i, dY_i / dX_i and dY_i / d(outputs_i), each [time, path, ...].

        `gradient` is grad u, and `bend` the Hessian of u times sigma dW. Each step is taken again
        on the way back, which costs less than to keep all that it worked out.
        """

        def back(later: list[Tensor], at: Columns) -> list[Tensor]:
            x, nudge = at["x"], tf.zeros_like(later[2])
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch([x, nudge])
                moved, step = self._step(problem, at, x, nudge)
                y = step.cost - last_sum(at["gradient"] * step.noise) + step.survival * later[0]
                with_later = y + tf.stop_gradient(step.survival) * last_sum(later[1] * moved)
            adjoint, slope = tape.gradient(with_later, [x, nudge], unconnected_gradients="zero")
            return [y, adjoint - at["bend"], slope]

        final_slope = ops.gradient(lambda x: problem.terminal(x)[:, 0], paths.x[-1])
        last = [paths.final, final_slope, tf.zeros([xi.shape[1], problem.control_dim], xi.dtype)]
        given = self._clock(problem, xi) | {"x": paths.x[:-1], "gradient": gradient, "bend": bend}
        return list(map(tf.stop_gradient, tf.scan(back, given, last, reverse=True)))

    def loss(self, xi: Tensor, centre: Tensor) -> Columns:
        """One reverse pass gives dY_0 / da_i and dY_i / dX_i. The networks then run on all dates
        at once, in an objective that has the gradients which those call for.
        """
        problem, (_, spread) = self.traced(), tf.unstack(self.scales["cost"])
        paths = each(tf.stop_gradient, self.rollout(problem, problem.origins(xi[0]), xi[1:]))
        x, inside = finite(paths.x[:-1]), paths.weights[:-1, :, None]
        u, gradient = self.value(problem, problem.starts, x)
        (bend,) = fixed_gradient(gradient * paths.steps.noise, [x])
        y, adjoints, slopes = self.adjoints(problem, paths, xi[1:], gradient, bend)
        weight = like(tf.math.is_finite(y[0]), x)

        outputs, penalty = self.outputs(problem, problem.starts, x)
        # These are not cut off, or the control would learn to risk a rare ruin for a small gain.
        slopes = finite(weight[:, None] * inside * slopes / spread)
        objective = tf.reduce_mean(tf.reduce_sum(slopes * outputs, axis=[0, 2])) + penalty

        widths = self.scales["state"][1]
        for fitted, target in (u[..., None], y[..., None]), (widths * gradient, widths * adjoints):
            misses = _tamed(weight[:, None] * inside * tf.stop_gradient(fitted - target) / spread)
            objective += tf.reduce_mean(tf.reduce_sum(misses * fitted / spread, axis=2))

        mean = tf.reduce_sum(finite(y[0])) / tf.reduce_sum(weight)
        mean = tf.where(tf.reduce_mean(weight) < 1 - _FAILED_SHARE, self.constant(np.nan), mean)
        return {"objective": objective, "loss": mean, "price": mean}

    def _control_on(self, problem: TracedControl, step: Tensor, x: Tensor) -> Tensor:
        t = problem.time_at(step)
        return self.control(problem, self.outputs(problem, t[None], x[None], step[None])[0][0])

    def query(self, step: Tensor, x: Tensor, on_grid: Tensor = True) -> Columns:
        """At maturity, the control and Z are those of the last step."""
        problem, period = self.traced(), tf.minimum(step, self.steps - 1)
        t, a = problem.time_at(period), self._control_on(problem, period, x)
        u, gradient = self.value(problem, t[None], x[None])
        z, waiting = problem.z_of(t, x, a, gradient[0]), u[0] + tf.gather(self.offsets, period)
        return self.answers(problem, step, x, z[:, None], waiting[:, None], on_grid) | {
            "control": a
        }

    def along_paths(self, xi: Tensor) -> tuple[Tensor, ...]:
        """And the control. Y is the recursion's own, and ends at g(X_T)."""
        problem = self.traced()
        paths = self.rollout(problem, problem.x0, xi)
        x, found = paths.x[:-1], self.hedged(problem, paths)
        a = self.control(problem, self.outputs(problem, problem.starts, x)[0])
        z = on_each_date(problem.z_of, problem.starts, x, a, found.gradient)
        return paths.x, xi, tf.concat([found.y, paths.final[None]], 0)[..., None], z[:, :, None], a

    def subnetwork(self, step: int) -> Model:
        """X_i [batch, state] -> a_i [batch, control]."""
        from deepbsde_tf.networks.frozen import Frozen

        def control(x: Tensor) -> Tensor:
            return self._control_on(self.traced(), tf.constant(step), x)

        return Frozen.model(control, self.outline.state_dim, self.outline.control_dim, self.dtype)

    def subnetworks(self) -> Model:
        return super().subnetworks() if self.models is None else self.models


def _tamed(values: Tensor) -> Tensor:
    """[time, path, component], with no entry far beyond the mean size of its like on its date."""
    values = finite(values)
    largest = _OUTLIER * tf.reduce_mean(tf.abs(values), axis=1, keepdims=True)
    return tf.maximum(tf.minimum(values, largest), -largest)
