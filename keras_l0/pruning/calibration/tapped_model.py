"""The user's model as calibration runs it: a tapped twin, checked against the original."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_l0._utils.arrays import Batch
from keras_l0.model import copying, probing, weights
from keras_l0.model.signature import Signature
from keras_l0.pruning.calibration.layer_by_layer import LayerCalls, TensorName, Values
from keras_l0.pruning.calibration.taps import Apply, Linear, Taps, as_array
from keras_l0.structure import unfolding

_CHECKED_ROWS = 64


@dataclass
class Use:
    """A kernel that can be refitted, and the first and the last step that use it."""

    linear: Linear
    first: int
    last: int


class _Enough(BaseException):
    """Ends a run early. Keras would rewrite an `Exception` on its way out."""


class TappedModel:
    """Runs `model` with other values for its weights, and shows what its kernels read.

    Args:
        model: It is only read.
        signature: Its inputs.
        examples: Small batches that stand for the samples.
        outputs: What `model` gives for each of them.

    Attributes:
        uses: The kernels that can be refitted, by their `id`, in the order in which they run.
        size: How many numbers these kernels give for one example.
    """

    def __init__(
        self, model: keras.Model, signature: Signature, examples: Sequence[Batch], outputs: Any
    ) -> None:
        self._share = probing.tolerance(model)
        self._build(model, signature, examples, outputs)
        self.uses: dict[int, Use] = {}
        self.size = 0
        self._survey(examples[0])
        self._drop_tied(list(self.uses), examples[0], outputs[0])

    def _build(self, model: Any, signature: Signature, examples: Any, outputs: Any) -> None:
        """Takes the first way to run the model that gives its outputs, the fastest first."""
        ways = [(model, False)]
        with suppress(unfolding.UnfoldError):
            view = unfolding.unfold(model, signature.nest(examples[0]), inference=True).model
            ways.insert(0, (view, True))
        reason = "gives other outputs each time, or reaches its layers through a global name"
        for source, opened in ways:
            twin, _ = copying.twin(source)
            self.taps = Taps(twin)
            try:
                self.program = LayerCalls(twin, signature.nest, len(examples[0]), opened)
                if probing.agree([self.program(x, {}) for x in examples], outputs, self._share):
                    return
            except Exception as error:
                reason = f"does not run as a copy ({str(error).strip()[:200]})"
        raise ValueError(
            f"`samples` cannot be used, as model {model.name!r} {reason}. Make its inference "
            "repeatable, or prune without `samples`."
        )

    def _survey(self, batch: Batch) -> None:
        misread, place = set(), 0

        def check(linear: Linear, x: Any, apply: Apply) -> Any:
            z = apply(x)
            self.uses.setdefault(id(linear.kernel), Use(linear, place, place)).last = place
            try:
                self.size += math.prod(z.shape) // len(batch[0])
                if not self._describes(linear, as_array(x), as_array(z), as_array(apply(x * 0))):
                    misread.add(id(linear.kernel))
            except Exception:  # In a traced loop it has no values; a sparse input has no rows.
                misread.add(id(linear.kernel))
            return z

        live = self.program.start(batch)
        with self.taps.listening(check):
            for place in range(len(self.program.steps)):
                self.program.run(live, place, place + 1, {})
        self.uses = {key: use for key, use in self.uses.items() if key not in misread}

    def _describes(self, linear: Linear, x: np.ndarray, z: np.ndarray, bias: np.ndarray) -> bool:
        """Whether the layout gives what the layer does. A subclass may compute something else."""
        layout = linear.layout
        wanted = layout.outputs(z - bias)
        chosen = np.random.default_rng(0).permutation(wanted.shape[1])[:_CHECKED_ROWS]
        got = layout.rows(x, z.shape, chosen) @ layout.matrices(weights.read(linear.kernel))
        return np.allclose(got, wanted[:, chosen], 0, self._share * np.abs(z).max())

    def _drop_tied(self, keys: list[int], batch: Batch, outputs: Any) -> None:
        """Finds kernels that are also read elsewhere, as by a tied decoder: they are NaN there."""

        def with_true_values(linear: Linear, x: Any, apply: Apply) -> Any:
            with keras.StatelessScope():
                return apply(x)

        kernels = [self.uses[key].linear.kernel for key in keys]
        poison = {id(x): keras.ops.full(tuple(x.shape), np.nan, x.dtype) for x in kernels}
        with self.taps.listening(with_true_values), suppress(Exception):
            if not keys or probing.agree(self.program(batch, poison), outputs, self._share):
                return
        if len(keys) == 1:
            del self.uses[keys[0]]
        for half in (keys[::2], keys[1::2]) if len(keys) > 1 else ():
            self._drop_tied(half, batch, outputs)

    def inputs_of(
        self, use: Use, live: dict[TensorName, Any], calls: int, values: Values
    ) -> list[np.ndarray]:
        """What a kernel reads in its first `calls`, from the tensors before its first step."""
        found: list[np.ndarray] = []

        def collect(linear: Linear, x: Any, apply: Apply) -> Any:
            if linear.kernel is use.linear.kernel:
                found.append(as_array(x))
                if len(found) == calls:
                    raise _Enough
            return apply(x)

        with self.taps.listening(collect), suppress(_Enough):
            self.program.run(live, use.first, use.last + 1, values)
        return found

    def normalization_after(self, linear: Linear) -> Any:
        """The BatchNormalization whose mean can stand in for the kernel's bias, or None."""
        reader: Any = self.program.sole_reader(linear.layer) if linear.is_last else None
        if type(reader) is not keras.layers.BatchNormalization or hasattr(linear.layer, "equation"):
            return None
        rank = len(linear.layer.output.shape) if reader.axis >= 0 else 0
        first = getattr(linear.layer, "data_format", None) == "channels_first"
        return reader if reader.axis == (1 if first else rank - 1) else None
