"""What the backward and forward schemes share: Z_i = phi_i(X_i), and the way it is trained."""

import math
from typing import Any

import numpy as np

from deepbsde_tf._backend import Array, Tensor, compiled, keras, tf
from deepbsde_tf.engine.plan import Plan
from deepbsde_tf.engine.run import Run
from deepbsde_tf.engine.scheme import Columns, Scheme
from deepbsde_tf.engine.training import Trainer
from deepbsde_tf.equations.problem import Problem
from deepbsde_tf.networks.stacked import Subnetworks
from deepbsde_tf.options.problem import OptionProblem

_COARSEST = 10
_REFINEMENT = 4
_COARSE_BATCH = 512
_SMOOTHING = 0.2  # of the term
_TRAINING_SHARE = 0.75  # of a time limit


class DeepBsdeScheme(Scheme):
    """The paper's ReLU subnetworks, one for each t_i, which give Z_i from X_i."""

    def __init__(self, problem: Problem, times: Array, plan: Plan) -> None:
        super().__init__(problem, times, plan)
        states, outputs = len(problem.x0), problem.value_dim * problem.noise_dim
        self.networks = Subnetworks(
            self.steps,
            np.full(states, states**-0.5),
            plan.hidden,
            {"z": outputs},
            activation="relu",
            dtype=self.dtype,
            seed=plan.settings.seed,
        )
        self.spread = self.table(np.ones(problem.value_dim))  # of g(X_T)

    def trainable(self) -> list[Any]:
        return list(self.networks.layer_weights().values())

    def state(self) -> dict[str, Any]:
        return {**self.networks.state(), "spread": self.spread}

    def calibrate(self) -> None:
        """Scale the inputs by the spread of X, and the outputs by that of g(X_T)."""
        x = compiled(self.paths)(self.calibration_noise())
        self.networks.standardise.adapt(self._inputs(x[:-1]).numpy())
        g = self.problem.payoff(self.constant(self.times[-1]), x[-1]).numpy()
        # A payoff that never varies leaves Z at zero, whatever its scale.
        self.spread.assign(np.where(g.std(axis=0) > 0, g.std(axis=0), 1e-6 * (1 + np.abs(g[0]))))

    def refine(self, coarse: "DeepBsdeScheme") -> None:
        """Start each subnetwork from the coarse grid's nearest in time."""
        nearest = np.abs(self.times[:-1, None] - coarse.times[:-1]).argmin(axis=1)
        nearest[1:] = np.maximum(nearest[1:], 1)  # subnetwork 0 has seen one state only
        per_step = self.networks.state()
        self.restore({k: v[nearest] if k in per_step else v for k, v in coarse.weights().items()})

    def precondition(self, gradient: Tensor) -> Tensor:
        """Blend each date's gradient with its neighbours', by exp(-|t_i - t_j| / length).

        One step explains only 1/n of the loss, so its own gradient is mostly noise. The kernel is
        positive definite, which leaves the minima of the loss where they are.
        """
        if gradient.shape.rank < 3:
            return gradient
        t = self.times[:-1] / (_SMOOTHING * self.times[-1])
        return tf.tensordot(self.constant(np.exp(-np.abs(t[:, None] - t))), gradient, axes=1)

    def paths(self, xi: Tensor) -> Tensor:
        """X [time + 1, path, state]."""
        return self.problem.simulate(self.times, self.x0, xi)

    def _inputs(self, x: Tensor) -> Tensor:
        """X, or ln X where Z depends on a sum of those: d + 10 units cannot learn d logarithms."""
        if not self.plan.log_inputs:
            return x
        floor = (1e-6 * self.problem.x0).astype(self.dtype)  # an Euler step can go below zero
        return keras.ops.log(keras.ops.maximum(x, floor))

    def z_scale(self) -> Tensor:
        """[value, 1]: an entry of Z if the noises share g's variance, less for a wide layer."""
        share = 1 / math.sqrt(self.problem.maturity * self.problem.noise_dim)
        return self.spread[:, None] * share * min(1.0, 10 / self.plan.hidden[-1])

    def z(self, x: Tensor, steps: Tensor = None) -> Tensor:
        """Z_i = phi_i(X_i): [time, path, state] -> [time, path, value, noise]."""
        shape = [x.shape[0], -1, self.problem.value_dim, self.problem.noise_dim]
        return tf.reshape(self.networks(self._inputs(x), steps)["z"], shape) * self.z_scale()

    def z_dw(self, z: Tensor, xi: Tensor) -> Tensor:
        """Z_i dW_i [time, path, value], with dW_i = sqrt(h_i) xi_i."""
        root_h = self.constant(np.sqrt(np.diff(self.times)))[:, None, None]
        return root_h * tf.reduce_sum(z * xi[:, :, None], axis=3)

    def run_y(self, y: Tensor, x: Tensor, xi: Tensor, backward: bool) -> Tensor:
        """Step y [path, value] through the grid in either direction: [time, path, value].

        Backward, Y_i = Y_{i+1} + f(t_i, X_i, Y_{i+1}, Z_i) h - Z_i dW_i, and on an exercise date
        the larger of that and g(X_i). Forward, Y_{i+1} = Y_i - f(t_i, X_i, Y_i, Z_i) h + Z_i dW_i.
        """
        problem, z = self.problem, self.z(x[:-1])
        early = backward and self.exercisable[:-1].any()
        inputs = {"t": self.constant(self.times[:-1]), "h": self.constant(np.diff(self.times))}
        inputs |= {"x": x[:-1], "z_dw": self.z_dw(z, xi)}
        if not problem.linear:  # else the loop would carry a large gradient of zeros
            inputs["z"] = z
        if early:
            inputs["floor"] = self._exercise_floor(x)

        def advance(y: Tensor, at: Columns) -> Tensor:
            change = problem.driver_step(at["t"], at["h"], at["x"], y, at.get("z")) - at["z_dw"]
            y = y + change if backward else y - change
            return tf.maximum(y, at["floor"]) if early else y

        return tf.scan(advance, inputs, y, reverse=backward)

    def _exercise_floor(self, x: Tensor) -> Tensor:
        """g(X_i) on exercise dates and minus infinity between them: [time, path, 1]."""
        dates = np.flatnonzero(self.exercisable[:-1])
        t = self.constant(np.repeat(self.times[dates], x.shape[1])[:, None])
        rows = tf.reshape(tf.gather(x, dates), [-1, x.shape[2]])
        g = tf.reshape(self.problem.payoff(t, rows), [len(dates), -1, 1])
        padded = tf.concat([g, tf.fill(g[:1].shape, self.constant(-np.inf))], axis=0)
        source = np.where(self.exercisable, self.exercisable.cumsum() - 1, len(dates))
        return tf.gather(padded, source[:-1])

    def terminal(self, x: Tensor) -> Tensor:
        """g(X_T): [path, value]."""
        return self.problem.payoff(self.constant(self.times[-1]), x[-1])

    def initial_values(self, xi: Tensor) -> Tensor:
        """One estimate of Y_0 from each path: [path, value]."""
        raise NotImplementedError

    def subnetwork(self, step: int) -> Any:
        """X_i [batch, state] -> Z_i [batch, value * noise]."""
        scale = np.repeat(self.z_scale().numpy(), self.problem.noise_dim)
        return self.networks.subnetwork(step, scale, self._inputs)

    def query(self, step: Tensor, x: Tensor, on_grid: Tensor = True) -> Columns:
        step = tf.minimum(step, self.steps - 1)
        z = self.z(x[None], step[None])[0]
        answers = {"z": z[:, 0] if self.problem.value_dim == 1 else z}
        if isinstance(self.problem, OptionProblem):
            t = tf.gather(self.constant(self.times), step)
            answers["hedge"] = self.problem.gradient(t, x, z)[:, 0, : self.problem.assets]
        return answers


def grids(problem: Problem, plan: Plan) -> list[Array]:
    """The time grids to train on, coarse to fine; one only if the learning rate is scheduled."""
    ladder = [problem.grid(plan.steps)]
    while plan.settings.learning_rate_boundaries is None:
        steps = len(ladder[0]) - 1
        coarser = problem.grid(max(steps // _REFINEMENT, _COARSEST))
        if 2 * (len(coarser) - 1) > steps:
            break
        ladder.insert(0, coarser)
    return ladder


def train(kind: type[DeepBsdeScheme], problem: Problem, run: Run) -> DeepBsdeScheme:
    """Train on each grid in turn, giving each about the same number of simulated steps."""
    plan, ladder = run.plan, grids(problem, run.plan)
    shares = np.cumsum([1 / (len(times) - 1) for times in ladder])
    iterations = np.diff(np.floor(plan.iterations * shares / shares[-1] + 1e-9), prepend=0)
    scheme = None
    for stage in range(run.checkpoint.stage, len(ladder)):
        coarse = scheme
        with run.cluster.scope():
            scheme = kind(problem, ladder[stage], plan)
        if coarse is None:
            scheme.calibrate()
        else:
            scheme.refine(coarse)
        final = stage == len(ladder) - 1
        batch_size = plan.batch_size if final else min(plan.batch_size, _COARSE_BATCH)
        deadline = run.deadline(_TRAINING_SHARE * (stage + 1) / len(ladder))
        trainer = Trainer(scheme, run.cluster, batch_size)
        trainer.fit(run, stage, int(iterations[stage]), deadline, damping=0.6**stage)
    assert scheme is not None
    return scheme
