"""A TensorFlow function as a Keras layer that Keras can save. Importing this loads TensorFlow."""

import base64
from collections.abc import Callable, Sequence
from typing import Any, Self

from deepbsde_tf.core.backend import Model, Nest, Tensor, graph, keras, tf
from deepbsde_tf.core.private_calls import with_constants


@keras.saving.register_keras_serializable("deepbsde_tf")
class Frozen(keras.layers.Layer):
    """It holds the function's graph, since a closure over a user's equation cannot be stored.

    A graph is a program, so load only models that you trust.
    """

    def __init__(
        self, definition: str, feeds: list[str], fetch: str, width: int, **options: Any
    ) -> None:
        super().__init__(**options)
        self._config = {"definition": definition, "feeds": feeds, "fetch": fetch, "width": width}
        nodes = tf.compat.v1.GraphDef.FromString(base64.b64decode(definition))
        whole = tf.compat.v1.wrap_function(lambda: tf.import_graph_def(nodes, name=""), [])
        self._function = whole.prune(list(feeds), fetch)

    @classmethod
    def of(
        cls, function: Callable[..., Tensor], inputs: Sequence[Tensor], width: int, name: str
    ) -> Self:
        """`function` takes tensors like the Keras `inputs` to [batch, width]."""
        specs = [tf.TensorSpec(each.shape, each.dtype) for each in inputs]
        frozen = with_constants(graph(function).get_concrete_function(*specs))
        definition = base64.b64encode(frozen.graph.as_graph_def().SerializeToString()).decode()
        feeds = [each.name for each in frozen.inputs]
        return cls(
            definition, feeds, frozen.outputs[0].name, width, name=name, dtype=inputs[0].dtype
        )

    @classmethod
    def model(
        cls, function: Callable[[Tensor], Tensor], inputs: int, width: int, dtype: str
    ) -> Model:
        """[batch, inputs] -> [batch, width]."""
        x = keras.Input([inputs], dtype=dtype)
        return keras.Model(x, cls.of(function, [x], width, "z")([x]))

    def call(self, inputs: Sequence[Tensor]) -> Tensor:
        return self._function(*inputs)

    def compute_output_shape(self, shapes: Nest) -> tuple[None, int]:
        return None, self.get_config()["width"]

    def get_config(self) -> dict[str, Any]:
        return dict(super().get_config() | dict(self._config))
