"""Z_i = phi_i(X_i), and what a recursion in either direction reads at each step."""

import dataclasses
from collections.abc import Hashable

import numpy as np

from deepbsde_tf.core.axes import HUGE, finite
from deepbsde_tf.core.backend import Model, Tensor, Variable, compiled, tf
from deepbsde_tf.core.problem import Paths, Problem, TracedBsde
from deepbsde_tf.core.reuse.numeric import is_user_defined
from deepbsde_tf.core.reuse.shapes import Shape
from deepbsde_tf.equations.discretised import TracedEquation
from deepbsde_tf.solvers import importance_sampling
from deepbsde_tf.solvers.deep_bsde.keras_network import KerasNetwork
from deepbsde_tf.solvers.deep_bsde.paper_network import PaperNetwork
from deepbsde_tf.solvers.guided.network import GuidedNetwork, terminal_slopes
from deepbsde_tf.solvers.learned_value import LearnedValue
from deepbsde_tf.solvers.outcome_scale import spread_of_outcome
from deepbsde_tf.training.jump_search import any_jump
from deepbsde_tf.training.optimizers import Optimizer
from deepbsde_tf.training.plan import Architecture
from deepbsde_tf.training.scheme import Columns, Scheme
from deepbsde_tf.training.settings import OWN

NETWORKS: dict[str, type[PaperNetwork]] = {
    "paper": PaperNetwork,
    "guided": GuidedNetwork,
    OWN: KerasNetwork,
}
_VALUE_LAYERS, _VALUE_PATHS = (32, 32), 16  # of the value network, and of a batch for it
_LARGEST_RESIDUAL = 10.0  # in units of the usual length of Z


class DeepBsdeScheme(Scheme[Problem, TracedBsde]):
    def __init__(self, shape: Shape[TracedBsde], architecture: Architecture) -> None:
        super().__init__(shape, architecture)
        problem = self.outline
        self.network: PaperNetwork = NETWORKS[architecture.network](problem, architecture)
        self.spread = self.table(np.ones(problem.value_dim))  # of the outcome without Z
        self.reads_history = self.network.reads_history
        self.guided = isinstance(self.network, GuidedNetwork)
        self.by_gradients = False  # Z is trained by `gradient_loss`, which a jump would mislead
        self.tilts = False  # training paths get a drift
        self.value = None
        if architecture.learns_value:
            self.value = LearnedValue(problem, _VALUE_LAYERS, self.dtype)

    def layers(self) -> list[list[Variable]]:
        layers = self.network.layers()
        return layers if self.value is None else layers + self.value.network.layers()

    def optimizer(self) -> Optimizer:
        return self.network.optimizer(self.layers())

    def state(self) -> dict[str, Variable]:
        value = {} if self.value is None else self.value.network.state()
        return {**self.network.state(), **value, "spread": self.spread}

    def blend(self) -> Tensor:
        """Separate models' units have nothing to do with each other."""
        return None if self.architecture.network == OWN else self.neighbours()

    def initialise(self) -> None:
        """Draw the first weights. Scale the inputs by the spread of X, and the outputs by Y's."""

        def sample(xi: Tensor) -> tuple[Tensor, Tensor]:
            problem = self.traced()
            paths = problem.simulate(problem.x0[None], xi)
            paid = 0.0 if paths.cash is None else tf.reduce_sum(paths.cash, axis=0)[:, None]
            return paths.x, problem.terminal(paths.x[-1]) + paid

        x, final = self.program("calibration", lambda: compiled(sample))(self.calibration_noise())
        self.network.calibrate(self.traced(), x[:-1], self.plan.settings.seed)
        if self.value is not None:
            self.value.calibrate(self.traced(), x[:, :256], self.plan.settings.seed)
        self.spread.assign(self.constant(spread_of_outcome(self.traced(), x, final)))

    def refine(self, coarse: "DeepBsdeScheme") -> None:
        """Start each subnetwork from the coarse grid's nearest in time."""
        nearest = np.abs(self.times[:-1, None] - coarse.times[:-1]).argmin(axis=1)
        earliest = min(1, coarse.steps - 1)  # number 0 has seen one state
        nearest[1:] = np.maximum(nearest[1:], earliest)
        per_step = self.network.state()
        self.restore({k: v[nearest] if k in per_step else v for k, v in coarse.weights().items()})

    @property
    def unit(self) -> Tensor:
        """Of Y, in what is trained: [value]."""
        return self.spread if self.architecture.has("scaled-outputs") else tf.ones_like(self.spread)

    def _size(self, problem: TracedBsde) -> Tensor:
        if not self.architecture.has("scaled-outputs"):
            return self.unit[:, None]
        maturity = tf.reduce_sum(problem.lengths)
        return self.spread[:, None] * tf.math.rsqrt(maturity * problem.noise_dim)

    def z(self, problem: TracedBsde, x: Tensor, steps: Tensor = None) -> Tensor:
        """Z_i = phi_i(X_i): [time, path, state] -> [time, path, value, noise]."""
        return self.network.z(problem, x, self._size(problem), steps)

    def training_paths(self, xi: Tensor) -> tuple[TracedBsde, Paths, Tensor, Tensor]:
        """With Z along them as training sees it, and what the networks add to the loss."""
        problem = self.traced()
        paths = problem.simulate(problem.x0[None], xi)
        return problem, paths, *self.network.training_z(problem, paths.x[:-1], self._size(problem))

    def periods(self, problem: TracedBsde, paths: Paths, z: Tensor = None) -> Columns:
        """What each step of a recursion reads, by the paper's letters; each begins [time].

        `z_dw` is Z_i dW_i with dW_i = sqrt(h_i) xi_i; it, `discounts` and `cash` are [path, value].
        """
        z = self.z(problem, paths.x[:-1]) if z is None else z
        root_h = tf.sqrt(problem.lengths)[:, None, None]
        ones = tf.ones_like(root_h)
        found = {
            "z_dw": root_h * tf.reduce_sum(z * paths.shocks[:, :, None], axis=3),
            "discounts": ones if paths.discounts is None else paths.discounts[..., None],
            "cash": 0 * ones if paths.cash is None else paths.cash[..., None],
        }
        if not problem.linear:  # else the loop would discounts a large gradient of zeros
            found |= {"t": problem.starts, "h": problem.lengths, "x": paths.x[:-1], "z": z}
        return found

    @staticmethod
    def f_h(problem: TracedBsde, at: Columns, y: Tensor) -> Tensor:
        """f(t_i, X_i, y, Z_i) h, for one step of `periods`."""
        return 0.0 if problem.linear else problem.driver(at["t"], at["x"], y, at["z"]) * at["h"]

    def values(self, problem: TracedBsde, paths: Paths, z: Tensor = None) -> Tensor:
        """Y_i along the paths, [time, path, value]."""
        raise NotImplementedError

    def waiting(self, problem: TracedBsde, paths: Paths) -> Tensor:
        """The same before any exercise at t_i."""
        return self.values(problem, paths)

    def along_paths(self, xi: Tensor) -> tuple[Tensor, ...]:
        """Y is the recursion's own, and ends at g(X_T)."""
        problem = self.traced()
        paths = problem.simulate(problem.x0[None], xi)
        z, final = self.z(problem, paths.x[:-1]), problem.terminal(paths.x[-1])
        return paths.x, paths.shocks, tf.concat([self.values(problem, paths, z), final[None]], 0), z

    def recursion_loss(self, xi: Tensor, centre: Tensor) -> Columns:
        """The method's own `loss`."""
        raise NotImplementedError

    def loss(self, xi: Tensor, centre: Tensor) -> Columns:
        """The value network regresses the recursion's Y_i, and leaves the training of Z alone."""
        report = self.recursion_loss(xi, centre)
        if self.value is None:
            return report
        problem = self.traced()
        paths = problem.simulate(problem.x0[None], xi[:, :_VALUE_PATHS])
        target = tf.stop_gradient(self.waiting(problem, paths))
        misses = (
            finite(target - self.value(problem, problem.starts, paths.x[:-1])) / self.value.size
        )
        # Huber's loss: a stray Y must not end the training of Z.
        objective = tf.reduce_mean(
            tf.where(tf.abs(misses) < 3, misses * misses, 6 * tf.abs(misses) - 9)
        )
        return report | {"objective": report["objective"] + objective}

    def outcome(self, problem: TracedBsde, paths: Paths, z: Tensor) -> Tensor:
        """What the right Z would make the same on every path: [path, value]."""
        raise NotImplementedError

    def implied_y0(self, problem: TracedBsde, paths: Paths, z: Tensor) -> Tensor:
        """The Y_0 from which each path's recursion ends at its g(X_T): [path, value]."""
        raise NotImplementedError

    def _equation(self) -> TracedEquation:
        problem = self.traced()
        assert isinstance(problem, TracedEquation), "only equations have guided networks"
        return problem

    def _tilted(self, xi: Tensor, y0: Tensor, shares: Tensor) -> tuple[TracedBsde, Paths, Tensor]:
        """The problem, with its tilted paths and Z along them."""
        problem = self._equation()

        def z_at(step: Tensor, x: Tensor) -> Tensor:
            return self.z(problem, x[None], step[None])[0]

        return problem, *importance_sampling.tilted(problem, z_at, xi, y0, shares)

    def z_within(self, period: Tensor, t: Tensor, x: Tensor) -> Tensor:
        """Z [path, value, noise] at any time t of a period, by that period's subnetwork."""
        problem = self.traced()
        now = dataclasses.replace(problem, starts=t * tf.ones_like(problem.starts))
        return self.z(now, x[None], period[None])[0]

    def learned_waiting(self, x: Tensor) -> Tensor:
        """The value network's Y_i [time, path, value]. Without one, nothing beats waiting."""
        if self.value is None:
            return tf.zeros_like(x[..., :1]) + HUGE
        problem = self.traced()
        return self.value(problem, problem.starts, x)

    def tilted_estimates(self, xi: Tensor, guess: Tensor) -> Tensor:
        """One estimate of Y_0 from each path, [path, value]. A `guess` [value] guides the drift."""
        return self.implied_y0(*self._tilted(xi, guess, 1.0))

    def training_noise(self, xi: Tensor) -> Tensor:
        """Under a strong driver, paths get none, half or all of the drift: none goes unseen."""
        if not self.tilts:
            return xi
        shares = self.constant(np.minimum(np.arange(xi.shape[1]) % 4 / 2, 1))[:, None]
        return tf.stop_gradient(self._tilted(xi, None, shares)[1].shocks)

    def examine(self) -> None:
        """Choose how to train. This runs the equation, so it cannot wait for the loss's trace."""
        if self.guided:
            smooth = (
                not is_user_defined(self._equation().coefficients.equation) or self._is_smooth()
            )
            self.by_gradients = smooth and not self.exercisable[:-1].any()
            self.tilts = self._is_strong()

    @property
    def way_of_training(self) -> Hashable:
        return self.by_gradients, self.tilts

    def _is_smooth(self) -> bool:
        def total(xi: Tensor) -> Tensor:
            problem = self.traced()
            paths = problem.simulate(problem.x0[None], xi)
            z = tf.zeros([*xi.shape[:2], problem.value_dim, problem.noise_dim], xi.dtype)
            g = problem.terminal(paths.x[-1])
            f = tf.map_fn(
                lambda at: problem.driver(at[0], at[1], g, z[0]) + 0 * g,
                (problem.starts, paths.x[:-1]),
                fn_output_signature=xi.dtype,
            )
            return tf.reduce_sum(g + tf.tensordot(problem.lengths, f, 1), axis=1)

        noise = self.calibration_noise().numpy()[:, :1024]
        outcome = self.program("outcome without Z", lambda: compiled(total))
        return not any_jump(outcome, noise, self.plan.settings.seed)

    def _is_strong(self) -> bool:
        """Whether the driver is so strong in z at maturity that training paths need a drift."""
        problem = self._equation()
        x = problem.simulate(problem.x0[None], self.calibration_noise()[:, :256]).x[-1:]
        g, z = terminal_slopes(problem, x, [self.steps - 1])
        return (
            importance_sampling.leverage(problem, problem.starts[-1:], x, g, z)
            > importance_sampling.STRONG
        )

    def gradient_loss(self, xi: Tensor) -> tuple[Tensor, Tensor]:
        """An objective whose gradient regresses Z on its pathwise value; and the `outcome`.

        By Stein's lemma the right Z_i is the mean of dY_{i+1} / dW_i. The derivative of the outcome
        in dW_i is that less Z_i: a residual for every component, where the outcome's variance
        gives all of them one number to share.
        """
        problem = self.traced()
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
            tape.watch(xi)
            paths = problem.simulate(problem.x0[None], xi)
            z = self.z(problem, paths.x[:-1])
            outcome = self.outcome(problem, paths, z)
            components = tf.unstack(outcome, axis=1)
        root_h, size = tf.sqrt(problem.lengths)[:, None, None, None], self._size(problem)
        residuals = finite(tf.stack([tape.gradient(y, xi) for y in components], axis=2)) / root_h
        largest = _LARGEST_RESIDUAL * problem.noise_dim**0.5
        residuals = tf.stop_gradient(tf.clip_by_value(residuals / size, -largest, largest))
        return -tf.reduce_mean(residuals * z / size), outcome

    def subnetwork(self, step: int) -> Model:
        """X_i [batch, state] -> Z_i [batch, value * noise]."""
        problem = self.traced()
        return self.network.model(problem, self._size(problem), step)

    def subnetworks(self) -> list[Model]:
        return self.network.own_models() or super().subnetworks()

    def query(self, step: Tensor, x: Tensor, on_grid: Tensor = True) -> Columns:
        problem, period, waiting = self.traced(), tf.minimum(step, self.steps - 1), None
        if self.value is not None:
            waiting = self.value(problem, problem.time_at(step)[None], x[None])[0]
            waiting = tf.nn.relu(waiting) if problem.never_negative else waiting
        z = self.z(problem, x[None], period[None])[0]
        return self.answers(problem, step, x, z, waiting, on_grid)
