"""How gradients move the weights. Each takes layers whose variables begin with the date axis."""

from abc import ABC, abstractmethod

import numpy as np

from deepbsde_tf.core.axes import rows
from deepbsde_tf.core.backend import Model, Tensor, Variable, keras, tf

Layers = list[list[Variable]]

# Each treats every weight by itself, and so acts on stacked weights as on separate ones.
_ELEMENTWISE = [
    "SGD",
    "RMSprop",
    "Adam",
    "AdamW",
    "Adamax",
    "Adagrad",
    "Adadelta",
    "Nadam",
    "Lion",
    "Ftrl",
]
_DECAY_EXCLUSIONS = ("_exclude_from_weight_decay", "_exclude_from_weight_decay_pattern")


class Optimizer(ABC):
    variables: list[Variable]  # its state, which a checkpoint stores
    worth_compiling = True
    in_keras: Model = None  # the Keras optimizer, if it is one

    @abstractmethod
    def apply(self, gradients: Layers, rate: Tensor) -> None:
        """Take one step, inside a graph. Under a strategy, the gradients are one replica's."""

    def scale_loss(self, loss: Tensor) -> Tensor:
        """Return the loss whose gradients `apply` expects."""
        return loss

    def reset(self) -> None:
        for variable in self.variables:
            variable.assign(np.zeros(variable.shape, variable.numpy().dtype))

    def review(self) -> None:  # noqa: B027
        """Do what need not be done in every step; called after each block of them."""

    def finish(self) -> None:  # noqa: B027
        """Called after the last step."""


class InKeras(Optimizer):
    """A Keras optimizer, at its own learning rate or schedule."""

    def __init__(self, layers: Layers, optimizer: Model) -> None:
        self._weights = [variable for layer in layers for variable in layer]
        # One that has trained other weights cannot take these, but its like can.
        self.in_keras = unused_copy(optimizer) if optimizer.built else optimizer
        self.in_keras.build(self._weights)
        self.variables = self.in_keras.variables
        self._first = [variable.numpy() for variable in self.variables]

    def scale_loss(self, loss: Tensor) -> Tensor:
        return self.in_keras.scale_loss(loss)

    def reset(self) -> None:
        for variable, value in zip(self.variables, self._first, strict=True):
            variable.assign(value)

    def apply(self, gradients: Layers, rate: Tensor) -> None:
        self.in_keras.apply([each for layer in gradients for each in layer], self._weights)

    def finish(self) -> None:
        self.in_keras.finalize_variable_values(self._weights)


class Adam(InKeras):
    """Keras's Adam at our rate. A `tuned` one forgets sooner, and takes gradients of any size."""

    def __init__(self, layers: Layers, tuned: bool = True) -> None:
        options = {"beta_2": 0.99, "epsilon": 1e-12} if tuned else {}
        super().__init__(layers, keras.optimizers.Adam(1.0, **options))

    def apply(self, gradients: Layers, rate: Tensor) -> None:
        self.in_keras.learning_rate.assign(tf.cast(rate, self.in_keras.learning_rate.dtype))
        super().apply(gradients, rate)


def _matrix(parts: list[Tensor]) -> Tensor:
    """A layer's variables as rows of [time, row, column]; a vector is one row of one date."""
    return tf.concat([part if part.shape.rank == 3 else part[None, None] for part in parts], axis=1)


class Soap(Optimizer):
    """Adam in the eigenbases of G G^T and G^T G (Vyas et al. 2024), for each layer's gradient G.

    The bias is one more row of the kernel. All dates share a layer's two bases. A direction
    needs few digits, so it is found in float32 whatever the weights are.
    """

    worth_compiling = False  # its many small products take seconds to compile, and gain little
    MOMENTUM, MEMORY = 0.8, 0.9  # short: a run takes a few hundred steps
    FLOOR = 1e-3  # of a layer's root mean square, under the divisor: weaker directions are noise
    WIDEST = 256  # a longer axis is not turned, as its eigenvectors would cost more than they save

    def __init__(self, layers: Layers) -> None:
        self._layers = layers

        def zeros(*shape: int) -> Tensor:
            # Every replica computes the same values, from the summed gradient.
            first = tf.VariableAggregation.ONLY_FIRST_REPLICA
            return tf.Variable(np.zeros(shape, "float32"), trainable=False, aggregation=first)

        self._count, self._states = zeros(), []
        for layer in layers:
            shape = _matrix([tf.zeros(v.shape) for v in layer]).shape
            state = {"mean": zeros(*shape), "square": zeros(*shape)}
            for side, size in {"left": shape[1], "right": shape[2]}.items():
                if size <= self.WIDEST:
                    state |= {side: zeros(size, size), f"{side} basis": zeros(size, size)}
            self._states.append(state)
        self.variables = [self._count, *(v for state in self._states for v in state.values())]

    def reset(self) -> None:
        super().reset()
        self.review()

    def review(self) -> None:
        """Renew the bases. They stay in the order of their eigenvalues, as `square` needs."""
        for state in self._states:
            for side in {"left", "right"} & state.keys():
                moments = np.nan_to_num(state[side].numpy(), posinf=0, neginf=0)
                moments /= np.abs(moments).max() or 1  # or a diverging run's would overflow
                # Not NumPy's eigh, whose threads go on spinning and take a core from training.
                basis = tf.linalg.eigh(moments.astype(float))[1]
                state[f"{side} basis"].assign(basis.numpy().astype(moments.dtype))

    def apply(self, gradients: Layers, rate: Tensor) -> None:
        if tf.distribute.has_strategy():
            gradients = tf.distribute.get_replica_context().all_reduce("SUM", gradients)
        count = self._count + 1
        self._count.assign(count)
        for layer, parts, state in zip(self._layers, gradients, self._states, strict=True):
            step = self._direction(tf.cast(_matrix(parts), tf.float32), state, count)
            heights = [_matrix([part]).shape[1] for part in parts]
            steps = tf.split(tf.cast(rate * step, parts[0].dtype), heights, axis=1)
            for variable, change in zip(layer, steps, strict=True):
                variable.assign(variable.value - tf.reshape(change, variable.shape))

    def _direction(self, gradient: Tensor, state: dict[str, Variable], count: Tensor) -> Tensor:
        def average(name: str, value: Tensor, keep: float) -> Tensor:
            updated = keep * state[name] + (1 - keep) * value
            state[name].assign(updated)
            return updated / (1 - keep**count)

        def turn(matrix: Tensor, back: bool = False) -> Tensor:
            if "left" in state:
                matrix = tf.matmul(bases["left"], matrix, transpose_a=not back)
            if "right" in state:
                turned = tf.matmul(rows(matrix), bases["right"], transpose_b=back)
                matrix = tf.reshape(turned, gradient.shape)
            return matrix

        bases = {k: state[f"{k} basis"].read_value() for k in ("left", "right") if k in state}
        if "left" in state:
            products = tf.matmul(gradient, gradient, transpose_b=True)
            average("left", tf.reduce_sum(products, axis=0), self.MEMORY)
        if "right" in state:
            flat = rows(gradient)
            average("right", tf.matmul(flat, flat, transpose_a=True), self.MEMORY)
        mean = turn(average("mean", gradient, self.MOMENTUM))
        square = average("square", tf.square(turn(gradient)), self.MEMORY)
        floor = self.FLOOR * tf.sqrt(tf.reduce_mean(square, axis=[1, 2], keepdims=True)) + 1e-30
        # Without the clip, a step in a basis that has just turned can be far too long.
        return turn(tf.clip_by_value(mean / (tf.sqrt(square) + floor), -1.0, 1.0), back=True)


def unused_copy(optimizer: Model) -> Model:
    """Return a Keras optimizer like this one that has trained nothing yet."""
    fresh = optimizer.from_config(optimizer.get_config())
    # Keras leaves the exclusions from weight decay out of the configuration.
    vars(fresh).update({k: v for k, v in vars(optimizer).items() if k in _DECAY_EXCLUSIONS})
    vars(fresh).setdefault("_exclude_from_weight_decay_cache", {})
    return fresh


def treats_weights_alone(optimizer: object) -> bool:
    if optimizer is None:
        return True
    kinds = [getattr(keras.optimizers, name) for name in _ELEMENTWISE]
    by_variable = ("clipnorm", *_DECAY_EXCLUSIONS)
    return type(optimizer) in kinds and not any(getattr(optimizer, k, None) for k in by_variable)
