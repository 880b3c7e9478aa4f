"""What the backward and forward schemes share: Z_i = phi_i(X_i), and the way it is trained."""

from typing import Any

import numpy as np

from deepbsde_tf._backend import Array, Tensor, compiled, keras, tf
from deepbsde_tf.engine.plan import Plan
from deepbsde_tf.engine.run import Run
from deepbsde_tf.engine.scheme import Columns, Scheme
from deepbsde_tf.engine.training import Trainer
from deepbsde_tf.problem import Paths, Problem

_COARSEST = 10  # steps
_REFINEMENT = 4
_COARSE_BATCH = 512
_FINER_DAMPING = 0.6  # of the learning rate, on each finer grid
_BLEND = 0.2  # of the term
_TRAINING_SHARE = 0.75  # of a time limit
_WIDE_LAYER = 10  # units; a wider last layer sums more terms, so its output is scaled down
_LOWEST_PRICE = 1e-6  # of the spot, under a logarithm: an Euler step can go below zero


class DeepBsdeScheme(Scheme):
    """The paper's ReLU subnetworks, one for each t_i, which give Z_i from X_i."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        from deepbsde_tf.networks.stacked import Subnetworks  # loads TensorFlow

        super().__init__(problem, plan)
        heads = {"z": problem.value_dim * problem.noise_dim}
        self.networks = Subnetworks(
            self.steps, len(problem.x0), plan.hidden, heads, activation="relu", dtype=self.dtype
        )
        self.spread = self.table(np.ones(problem.value_dim))  # of g(X_T)

    def layers(self) -> list[list[Any]]:
        return self.networks.layers()

    def state(self) -> dict[str, Any]:
        return {**self.networks.state(), "spread": self.spread}

    def blend(self) -> Tensor:
        return self.neighbours(_BLEND)

    def initialise(self) -> None:
        """Draw the first weights; scale the inputs by the spread of X, the outputs by that of g."""
        states = len(self.problem.x0)
        self.networks.initialise(np.full(states, states**-0.5), self.plan.settings.seed)

        def sample(xi: Tensor) -> tuple[Tensor, Tensor]:
            problem = self.traced()
            paths = problem.simulate(problem.x0[None], xi)
            paid = 0.0 if paths.cash is None else tf.reduce_sum(paths.cash, axis=0)[:, None]
            return self._inputs(paths.x[:-1], problem.x0), problem.terminal(paths.x[-1]) + paid

        found = self.program("calibration", lambda: compiled(sample))(self.calibration_noise())
        inputs, g = (each.numpy() for each in found)
        self.networks.standardise.adapt(inputs)
        # A payoff that never varies leaves Z at zero, whatever its scale.
        self.spread.assign(np.where(g.std(axis=0) > 0, g.std(axis=0), 1e-6 * (1 + np.abs(g[0]))))

    def refine(self, coarse: "DeepBsdeScheme") -> None:
        """Start each subnetwork from the coarse grid's nearest in time."""
        nearest = np.abs(self.times[:-1, None] - coarse.times[:-1]).argmin(axis=1)
        nearest[1:] = np.maximum(nearest[1:], 1)  # subnetwork 0 has seen one state only
        per_step = self.networks.state()
        self.restore({k: v[nearest] if k in per_step else v for k, v in coarse.weights().items()})

    def _inputs(self, x: Tensor, x0: Tensor) -> Tensor:
        """X, or ln X where Z depends on a sum of those: d + 10 units cannot learn d logarithms."""
        if not self.plan.log_inputs:
            return x
        return keras.ops.log(keras.ops.maximum(x, _LOWEST_PRICE * x0))

    def z_scale(self, problem: Problem) -> Tensor:
        """[value, 1]: an entry of Z if the noises share g's variance, less for a wide layer."""
        share = tf.math.rsqrt(tf.reduce_sum(problem.lengths) * problem.noise_dim)
        return self.spread[:, None] * share * min(1.0, _WIDE_LAYER / self.plan.hidden[-1])

    def z(self, problem: Problem, x: Tensor, steps: Tensor = None) -> Tensor:
        """Z_i = phi_i(X_i): [time, path, state] -> [time, path, value, noise]."""
        outputs = self.networks(self._inputs(x, problem.x0), steps)["z"]
        shape = [x.shape[0], -1, problem.value_dim, problem.noise_dim]
        return tf.reshape(outputs, shape) * self.z_scale(problem)

    def periods(self, problem: Problem, paths: Paths) -> Columns:
        """What each step of a recursion reads, by the paper's letters; each begins [time].

        `z_dw` is Z_i dW_i with dW_i = sqrt(h_i) xi_i; it, `carry` and `cash` are [path, value].
        """
        z, root_h = self.z(problem, paths.x[:-1]), tf.sqrt(problem.lengths)[:, None, None]
        z_dw = root_h * tf.reduce_sum(z * paths.shocks[:, :, None], axis=3)
        ones = tf.ones_like(root_h)
        found = {
            "z_dw": z_dw,
            "carry": ones if paths.carry is None else paths.carry[..., None],
            "cash": 0 * ones if paths.cash is None else paths.cash[..., None],
        }
        if not problem.linear:  # else the loop would carry a large gradient of zeros
            found |= {"t": problem.starts, "h": problem.lengths, "x": paths.x[:-1], "z": z}
        return found

    @staticmethod
    def f_h(problem: Problem, at: Columns, y: Tensor) -> Tensor:
        """f(t_i, X_i, y, Z_i) h, for one step of `periods`."""
        return 0.0 if problem.linear else problem.driver(at["t"], at["x"], y, at["z"]) * at["h"]

    def values(self, problem: Problem, paths: Paths) -> Tensor:
        """Y_i along the paths, [time, path, value]."""
        raise NotImplementedError

    def subnetwork(self, step: int) -> Any:
        """X_i [batch, state] -> Z_i [batch, value * noise]."""
        scale = np.repeat(self.z_scale(self.traced()).numpy(), self.problem.noise_dim)
        x0 = self.problem.x0.astype(self.dtype)
        return self.networks.subnetwork(step, scale, lambda x: self._inputs(x, x0))

    def query(self, step: Tensor, x: Tensor, on_grid: Tensor = True) -> Columns:
        problem, step = self.traced(), tf.minimum(step, self.steps - 1)
        z = self.z(problem, x[None], step[None])[0]
        hedge = problem.hedge(tf.gather(problem.starts, step), x, z)
        answers = {"z": z[:, 0] if problem.value_dim == 1 else z}
        return answers if hedge is None else answers | {"hedge": hedge}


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
        coarse, scheme = scheme, run.scheme(kind, problem, ladder[stage])
        if coarse is None:
            scheme.initialise()
        else:
            scheme.refine(coarse)
        final = stage == len(ladder) - 1
        batch_size = plan.batch_size if final else min(plan.batch_size, _COARSE_BATCH)
        deadline = run.deadline(_TRAINING_SHARE * (stage + 1) / len(ladder))
        trainer = Trainer.of(scheme, run, batch_size)
        trainer.fit(run, stage, int(iterations[stage]), deadline, _FINER_DAMPING**stage)
    assert scheme is not None
    return scheme
