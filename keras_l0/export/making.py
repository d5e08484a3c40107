"""Makes a verified file from a model: shrink, convert, build, and compare with the user's model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import keras

from keras_l0.export import building, encoding, loops, micro, tracing, verifying
from keras_l0.export.building import Built
from keras_l0.export.converting import Converter
from keras_l0.export.errors import ExportError
from keras_l0.export.forms import Form, Limit
from keras_l0.export.inputs import Inputs, spread
from keras_l0.model import copying, internals
from keras_l0.pruning import stripping
from keras_l0.surgery import shrinking, viewing

_MICRO_BATCHES = 100
"""TFLite Micro's reference kernels are slow, and LiteRT has run all the samples by then."""
_LOOP_BATCHES = 200
"""The batches to calibrate a loop on. Each of their steps is a call from Python."""
_SHORT_LOOP = 3
"""Up to this many steps, a recurrent layer is smaller unrolled."""
_EXAMPLES = 3
"""The batch that custom blocks are unfolded on."""


@dataclass(frozen=True)
class Made:
    built: Built
    difference: verifying.Difference
    arena_bytes: int | None = None


class Maker:
    """One export. Every check is against the outputs of the model that it was given.

    A file that is made `only_to_weigh` is not checked: a search tries cuts that leave a model dead.

    Attributes:
        whole: That model, converted as it is.
    """

    def __init__(
        self,
        model: keras.Model,
        inputs: Inputs,
        form: Form,
        tolerance: float | None,
        only_to_weigh: bool = False,
    ) -> None:
        self._only_to_weigh = only_to_weigh
        _require_exportable(model)
        if any(hasattr(layer, "pruning_vars") for layer in internals.walk(model)):
            model = stripping.strip(model)  # TF-MOT's wrappers write to their weights when called.
        self._model, self._inputs, self._form = model, inputs, form
        half_types = tracing.half_types(model)
        self._limit = Limit.of(form.quantize, half_types, tolerance)
        # Quantization's wide tolerance must not hide a wrong conversion.
        exact = Limit.of(None, half_types, None)
        self._float_limit = replace(exact, allowed=max(exact.allowed, tolerance or 0))
        self._expected = verifying.keras_outputs(model, inputs)
        self.whole = Converter(model, inputs)

    def make(self) -> Made:
        """The first way of converting the model that passes every check."""
        notes: list[str] = []
        small, view = None, self._model
        try:
            view = self._unfolded()
            if view is not self._model and (found := self._shrunk(view)) is not None:
                return self._first_that_passes(*found)
        except Exception as error:
            view, notes = self._model, [f"Dead units stay in custom blocks. {_first_line(error)}"]
        try:
            small = self._shrunk(view) if view is self._model else None
        except Exception as error:
            notes = notes or [f"Dead units stay. {_first_line(error)}"]
        made = self._first_that_passes(*small or (self._model, self._checked(self.whole)))
        return replace(made, built=made.built.noting(*notes))

    def _unfolded(self) -> keras.Model:
        """The model with its custom blocks as plain layers, or else the model itself."""
        count = self._inputs.batch_size if self._inputs.fixed_batch else _EXAMPLES
        example = self._inputs.signature.nest([x[:count] for x in self._inputs.examples])
        return viewing.for_inference(self._model, example)

    def _shrunk(self, model: keras.Model) -> tuple[keras.Model, Converter] | None:
        """A copy without dead units, if there are any. The export can do without it."""
        small = _without_dead_units(model)
        if small.count_params() >= model.count_params():
            return None
        return small, self._checked(Converter(small, self._inputs))

    def _first_that_passes(self, model: keras.Model, converter: Converter) -> Made:
        errors = []
        for way in self._ways(model, converter):
            try:
                made = self._quantized(way)
                return self._on_micro(made) if self._form.target == "micro" else made
            except ExportError as error:
                errors.append(error)
        raise errors[0]

    def _checked(self, converter: Converter) -> Converter:
        outputs = verifying.run(converter.floats, self._inputs.batches())
        self._float_limit.require(verifying.compare(outputs, self._expected))
        return converter

    def _ways(self, model: keras.Model, converter: Converter) -> Iterator[Converter]:
        """With the recurrent layers as loops or unrolled, the better way first."""
        steps, on_micro = loops.longest(converter.floats), self._form.target == "micro"
        if (
            steps == 0
            or self._inputs.has_free_sizes
            or not (on_micro or self._form.quantize == "int8")
        ):
            yield converter
            return
        # In LiteRT an unrolled int8 layer is faster, and its batch size is free.
        loop_first = on_micro and (steps is None or steps > _SHORT_LOOP)
        if loop_first:
            yield converter
        try:
            unrolled = self._checked(
                Converter(copying.float32_copy(model, unroll=True), self._inputs)
            )
        except (copying.CopyError, ExportError):
            pass
        else:
            yield unrolled
        if not loop_first:
            yield converter

    def _quantized(self, converter: Converter) -> Made:
        """The file with a scale for each tensor, or for each channel where the weights need it.

        The samples have a say only if the file fails its check. Otherwise they would decide its
        size, and a budget could promise nothing.
        """
        quantize = self._form.quantize
        per_channel = quantize == "int8" and encoding.needs_channel_scales(converter.floats)
        made = self._built(converter, per_channel)
        too_coarse = made.difference.typical > self._limit.allowed
        if too_coarse and not per_channel and quantize in ("int8", "int8_weights"):
            made = self._built(converter, per_channel=True)
        self._limit.require(made.difference)
        return made

    def _built(self, converter: Converter, per_channel: bool) -> Made:
        file, form = converter.floats, self._form
        has_loops = "WHILE" in file.operator_names()
        if has_loops and (form.target == "micro" or form.quantize == "int8"):
            file = file.copy()
            loops.fix_shapes(file)
        if form.quantize == "int8" and has_loops:
            file = loops.to_int8(file, self._inputs.batches(_LOOP_BATCHES), per_channel)
        elif form.quantize == "int8":
            file = converter.to_int8(per_channel)
        built = building.build(file, self._inputs, form, per_channel)
        if self._only_to_weigh:
            return Made(built, verifying.Difference(0, 0, 0))
        outputs = verifying.run(built.twin or built.file, self._inputs.batches())
        return Made(built, verifying.compare(outputs, self._expected))

    def _on_micro(self, made: Made) -> Made:
        built = made.built
        micro.require_operators(built.file)
        if self._form.quantize == "int8_weights":
            built = built.noting(
                "TFLite Micro expands these weights in RAM on every call; 'int8' does not."
            )
        if self._only_to_weigh or not micro.is_installed():
            note = "Not run in TFLite Micro: install the `tflite-micro` package for that."
            if built.twin is not None:
                note += (
                    " Its dense twin was checked in LiteRT, and its encoding by our own decoder."
                )
            return replace(made, built=built.noting(note))
        files = [built.file] if built.twin is None else [built.file, built.twin]
        outputs, arena_bytes = micro.run(files, self._inputs.batches(_MICRO_BATCHES))
        if verifying.compare(outputs[0], outputs[-1]).largest > 0:
            raise ExportError(
                "In TFLite Micro the file with sparse weights does not compute what the dense one "
                "does, so nothing was written. Pass sparse=False."
            )
        chosen = spread(len(self._expected[0]), _MICRO_BATCHES)
        self._limit.require(verifying.compare(outputs[0], self._expected, chosen))
        return Made(built, made.difference, arena_bytes)


def _require_exportable(model: keras.Model) -> None:
    for layer in internals.walk(model):
        if getattr(layer, "stateful", False) and not internals.is_keras_2(layer):
            raise ExportError(
                f"Layer {layer.name!r} is stateful, and the file would forget its state between "
                "calls. Pass the state in and out, with `initial_state` and `return_state`."
            )
        if getattr(layer, "quantization_mode", None):
            raise ExportError(
                f"Layer {layer.name!r} is already quantized. "
                "Export the float model, with `quantize`."
            )


def _without_dead_units(model: keras.Model) -> keras.Model:
    if not internals.is_graph(model):
        raise copying.CopyError("Only Keras 3 models whose `call` can be read as a graph shrink.")
    return shrinking.for_inference(model)


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
