"""A `BsdeScheme` in the form that the trainer, the sampler and a saved run need."""

import copy
import types
from collections.abc import Hashable
from typing import cast

from deepbsde_tf.core.backend import Model, Tensor, Variable, graph, tf
from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.limits import MAX_STEPS
from deepbsde_tf.core.parameters import whole_in
from deepbsde_tf.core.problem import Paths, Problem, TracedBsde
from deepbsde_tf.core.reuse.shapes import Shape
from deepbsde_tf.equations.coefficients import naming
from deepbsde_tf.solvers.bsde import Batch, Bsde
from deepbsde_tf.solvers.bsde_scheme import BsdeScheme
from deepbsde_tf.solvers.deep_bsde.base import DeepBsde
from deepbsde_tf.training.optimizers import Layers, Optimizer
from deepbsde_tf.training.plan import Architecture
from deepbsde_tf.training.scheme import Columns, Scheme


class CompiledScheme(Scheme[Problem, TracedBsde]):
    """It simulates the paths, and hands them to its `scheme`, which holds the mathematics."""

    kind: type[BsdeScheme]  # A user's class, which comes with the architecture, takes its place.

    def __init__(self, shape: Shape[TracedBsde], architecture: Architecture) -> None:
        from deepbsde_tf.training.subnetworks import seeded  # This loads TensorFlow.

        super().__init__(shape, architecture)
        own = architecture.own
        self.bsde, self.stage = Bsde(self), self.table(0.0)
        with seeded(own.seed if own else 0):
            self.scheme: BsdeScheme = (own.scheme if own and own.scheme else self.kind)(self.bsde)
            if own and own.scheme:
                graph(self._try).get_concrete_function()  # It builds models that state no input.
        self.stages = whole_in("stages", self.scheme.stages, 1, MAX_STEPS)
        self.centred, self.reads_history = self.scheme.loss_is_variance, self.scheme.reads_history
        if not any(self.layers()):
            raise InputError("method: the scheme has no trainable Keras model or variable")

    @classmethod
    def for_kind(cls, kind: type[BsdeScheme]) -> type["CompiledScheme"]:
        """Return the subclass that runs one of our schemes. Its name keys the compiled code."""
        return types.new_class(kind.__name__, (cls,), {}, lambda body: body.update(kind=kind))

    def _try(self) -> None:
        """Call a user's scheme once, so that a slip is named before any work."""
        problem, rows = self.outline, 3
        paths = self.bsde.simulate(tf.zeros([problem.draws, rows, problem.random_dim], self.dtype))
        with naming("method: loss"):
            if tf.convert_to_tensor(self._report(paths)["objective"]).shape.rank:
                raise InputError("method: loss must return one number; take the mean over paths")
        with naming("method: solution"):
            y, z = self.scheme.solution(0, paths.x[0])
        wanted = [[rows, problem.value_dim], [rows, problem.value_dim, problem.noise_dim]]
        found = [wanted[0] if y is None else list(y.shape), list(z.shape)]
        if found != wanted:
            raise InputError(
                f"method: solution must return Y and Z of shapes {wanted}, not {found}"
            )

    def _on(self, problem: TracedBsde) -> BsdeScheme:
        """Return the scheme with the same networks, for a problem with bumped numbers."""
        twin = copy.copy(self.scheme)
        twin.problem = Bsde(self, problem)
        return twin

    def state(self) -> dict[str, Variable]:
        return self.scheme.named_variables()

    def layers(self) -> Layers:
        return self.scheme.trained_layers()

    def optimizer(self) -> Optimizer:
        return self.scheme.make_optimizer(self.layers())

    def blend(self) -> Tensor:
        return self.neighbours() if self.scheme.blends_dates else None

    @property
    def way_of_training(self) -> Hashable:
        return self.scheme.loss_variant()

    def sample_paths(self) -> Batch:
        """Return the paths from which inputs and outputs take their scales."""
        paths: Batch = self.bsde.traced_once("paths", self.bsde.simulate)(self.calibration_noise())
        return paths

    def _report(self, paths: Batch) -> Columns:
        loss = self.scheme.loss(paths, tf.cast(self.stage, tf.int32))
        return loss if isinstance(loss, dict) else {"objective": loss, "loss": loss}

    def loss(self, xi: Tensor, centre: Tensor) -> Columns:
        return self._report(self.bsde.simulate(xi)._replace(centre=centre))

    def centre(self, xi: Tensor) -> Tensor:
        return tf.reduce_mean(self.scheme.estimate_y0(self.bsde.simulate(xi)), axis=0)

    def estimates(self, problem: TracedBsde, x0: Tensor, xi: Tensor) -> Tensor:
        scheme = self._on(problem)
        return scheme.estimate_y0(scheme.problem.simulate(xi, x0))

    def stops(self, problem: TracedBsde, paths: Paths, margin: Tensor = 0.0) -> Tensor:
        if not self.bsde.exercises_early:
            return super().stops(problem, paths)
        scheme = self._on(problem)
        batch = scheme.problem.batch(paths)
        return scheme.along_paths(batch)[0] <= scheme.problem.obstacles(batch)

    def along_paths(self, xi: Tensor) -> tuple[Tensor, ...]:
        paths = self.scheme.own_paths(self.bsde.simulate(xi))
        (y, z), g = self.scheme.along_paths(paths), self.bsde.terminal(paths.x[-1])
        g = tf.where((paths.discounts[-1] > 0) | self.bsde.linear, g, paths.cash[-1])
        z *= paths.alive[..., None]
        return paths.x, paths.shocks, tf.concat([y, g[None]], axis=0), z

    def learned_value(self, t: Tensor, x: Tensor) -> Tensor:
        return cast(DeepBsde, self.scheme).learned_value(t, x)

    def z_within(self, period: Tensor, t: Tensor, x: Tensor) -> Tensor:
        """Return Z [path, value, noise] at any time t of a period."""
        return self.scheme.solution_within(period, t, x)[1]

    def query(self, step: Tensor, x: Tensor, on_grid: Tensor = True) -> Columns:
        problem, period = self.traced(), tf.minimum(step, self.steps - 1)
        y, z = self.scheme.solution_within(period, problem.time_at(period), x)
        return self.answers(problem, step, x, z, y, on_grid)

    def subnetwork(self, step: int) -> Model:
        models = self.scheme.keras_models()
        return None if models is None else models.copy_of(step)

    def subnetworks(self) -> Model:
        models = self.scheme.keras_models()
        return super().subnetworks() if models is None else models
