"""The layer that holds a weight which an unfolded block kept for itself.

Saved files name it, so it is imported the moment Keras is, and imports nothing from the package.
"""

from collections.abc import Sequence
from typing import Any

import keras


@keras.saving.register_keras_serializable("keras_l0")
class Weight(keras.Layer):
    """Gives a weight as a tensor, with no batch axis. Its input only ties it into a graph.

    Args:
        shape: The weight's shape.
        weight_name: Its name.
        weight_dtype: Its type.
        learns: Whether it is trainable.
    """

    def __init__(
        self, shape: Sequence[int], weight_name: str, weight_dtype: str, learns: bool, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.shape, self.weight_name = tuple(shape), weight_name
        self.weight_dtype, self.learns = weight_dtype, learns
        self.weight: Any = None

    @classmethod
    def holding(cls, variable: Any, block: keras.Layer) -> "Weight":
        """The layer for one of a block's own variables, which it shares."""
        arguments = (tuple(variable.shape), variable.name, variable.dtype, variable.trainable)
        layer = cls(*arguments, name=variable.name, dtype=block.dtype_policy)
        layer.weight = variable
        return layer

    def build(self, input_shape: Any) -> None:
        if self.weight is None:
            self.weight = self.add_weight(
                shape=self.shape,
                initializer="zeros",
                dtype=self.weight_dtype,
                trainable=self.learns,
                name=self.weight_name,
            )

    def call(self, inputs: Any) -> Any:
        return keras.ops.copy(self.weight.value)

    def compute_output_spec(self, inputs: Any) -> keras.KerasTensor:
        dtype = self.compute_dtype if "float" in self.weight_dtype else self.weight_dtype
        return keras.KerasTensor(self.shape, dtype)

    def get_config(self) -> dict[str, Any]:
        own = ("shape", "weight_name", "weight_dtype", "learns")
        return super().get_config() | {name: getattr(self, name) for name in own}
