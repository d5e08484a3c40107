"""A plain Functional view of a model with custom blocks, or of a subclass."""

import itertools
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import keras

from keras_l0._utils.precision import exact_float32
from keras_l0.model import copying, internals, probing, weights
from keras_l0.structure.unfolding import recording
from keras_l0.structure.unfolding.expanding import Expander, Traced
from keras_l0.structure.unfolding.recording import Defeat


class UnfoldError(ValueError):
    """The `call` of a subclassed model cannot be read as a graph. The message says why."""


@dataclass(frozen=True)
class Unfolded:
    """A view of a model.

    Attributes:
        model: A Functional model that holds the original's very variables, in layers of its own.
            It is the original itself if that is a graph with nothing to unfold.
        opened: The names of the blocks that were replaced by their contents.
        opaque: For each block that stayed whole, by its name in `model`, why.
    """

    model: keras.Model
    opened: tuple[str, ...] = ()
    opaque: dict[str, str] = field(default_factory=dict)


def blocks(model: keras.Model, keep: Callable[[Any], bool] = lambda layer: False) -> list[Any]:
    """What there is to unfold: the model if it is a subclass, or else its custom layers."""
    if not internals.is_graph(model):
        return [model] if recording.is_custom(model) and not keep(model) else []
    return [block for layer in model.layers for block in blocks(layer, keep)]


def unfold(
    model: keras.Model,
    example: Any = None,
    *,
    inference: bool = False,
    keep: Callable[[Any], bool] = lambda layer: False,
) -> Unfolded:
    """Replaces blocks by the layers and operations that their `call` runs, and checks the result.

    `model` and its layers are only read. A layer keeps its name unless another has it too, and
    then takes those of the blocks around it as a prefix.

    Args:
        model: A built Keras 3 model.
        example: A batch of its inputs. Without one, inputs are made up.
        inference: Whether the view only has to predict as `model` does. Blocks that add losses or
            run other operations in training can then be unfolded too.
        keep: Picks the custom layers to leave whole.

    Raises:
        UnfoldError: If `model` is a subclass whose own `call` cannot be unfolded.
    """
    weights.require_built(model)
    found = blocks(model, keep)
    if internals.is_graph(model) and not found:
        return Unfolded(model)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _checked(model, example, inference, keep)
    except (Defeat, copying.CopyError) as error:
        reason = str(error) if isinstance(error, Defeat) else f"cannot be copied: {error}"
        if internals.is_graph(model):
            return Unfolded(model, (), {x.name: f"is in a model that {reason}" for x in found})
        raise UnfoldError(f"Model {model.name!r} {reason}.") from error


@exact_float32()
def _checked(
    model: keras.Model, example: Any, inference: bool, keep: Callable[[Any], bool]
) -> Unfolded:
    if type(model).call is keras.Model.call:
        raise Defeat("has no `call`")
    probe = probing.probe(model, example)
    if probe is None:
        raise Defeat(
            "does not run on made-up inputs" if example is None else "fails on the samples"
        )
    twin, _ = copying.twin(model)
    share, whole = probing.tolerance(model), set[int]()

    def reason_to_keep(layer: Any) -> str | None:
        if id(layer) in whole:
            return "fixes `training` for a layer in a way that a plain graph cannot"
        return "" if not internals.is_graph(layer) and keep(layer) else None

    for literal in (False, True, True):
        view, expander = _flattened(twin, probe, inference, reason_to_keep, share, literal)
        if not probe.steady or _behaves_alike(view, model, probe, inference, share):
            break
        if literal:
            whole |= expander.fixing
    else:
        raise Defeat("gives other outputs when it is unfolded, in inference or in training")
    opaque = {
        x.name: expander.opaque[id(x)] for x, _ in expander.placed if id(x) in expander.opaque
    }
    # A last twin leaves behind the calls that were only made to record the blocks.
    opened = tuple(block.name for block in expander.opened)
    if not opened:
        return Unfolded(model, (), opaque)
    return Unfolded(copying.twin(view)[0], opened, opaque)


def _flattened(
    twin: Any,
    probe: probing.ModelProbe,
    inference: bool,
    keep: Callable[[Any], Any],
    share: float,
    literal: bool,
) -> tuple[keras.Model, Expander]:
    symbols = _inputs(twin, probe.inputs)
    tensors = keras.tree.flatten(probing.as_tensors(probe.inputs))
    inputs = [
        Traced(symbol, tensor if symbol.dtype == "string" else keras.ops.cast(tensor, symbol.dtype))
        for symbol, tensor in zip(keras.tree.flatten(symbols), tensors, strict=True)
    ]
    expander = Expander(inputs, inference, keep, share, literal)
    nested = (keras.tree.pack_sequence_as(symbols, inputs),)
    if internals.is_graph(twin):
        values = expander.graph(twin, nested, {}, ())
    else:
        values = expander.open(twin, nested, {}, ())
    outputs = keras.tree.map_structure(lambda x: x and x.symbol, values)
    if internals.is_graph(twin) and hasattr(twin, "output_names"):
        pairs = zip(keras.tree.flatten(outputs), twin.outputs, strict=True)
        named = [_named_like(new, internals.maker(old), expander) for new, old in pairs]
        outputs = keras.tree.pack_sequence_as(twin.output, named)
    _name_apart(symbols, outputs, expander)
    try:
        view = keras.Model(symbols, outputs, name=twin.name)
    except ValueError as error:
        raise Defeat(f"does not form a graph ({recording.summary(error)})") from error
    internals.set_own_trainable(view, twin.trainable)
    internals.set_policy(view, twin.dtype_policy)
    return view, expander


def _inputs(model: Any, arrays: Any) -> Any:
    if internals.has_graph(model):
        old = internals.input_structure(model)
        configs = keras.tree.flatten(old)
        made = [keras.layers.InputLayer(**internals.maker(x).get_config()).output for x in configs]
        return keras.tree.pack_sequence_as(old, made)
    made, recorded = [], keras.tree.flatten(internals.input_structure(model))
    for index, (path, array) in enumerate(keras.tree.flatten_with_path(arrays)):
        name = "_".join(map(str, path)) if isinstance(arrays, dict) else f"input_{index}"
        dtype = "string" if array.dtype.kind in "OSU" else array.dtype.name
        dtype = model.input_dtype if dtype == "float64" else dtype
        shape = list(array.shape)
        known = (
            recorded[index].shape if index < len(recorded) and recorded[index] is not None else ()
        )
        if len(known) == len(shape):
            shape = [was and size for was, size in zip(known, shape, strict=True)]
        made.append(keras.Input(shape[1:], dtype=dtype, name=name))
    return keras.tree.pack_sequence_as(arrays, made)


def _named_like(output: Any, old: Any, expander: Expander) -> Any:
    """Losses and metrics may be given by the name of the layer that makes an output."""
    if internals.maker(output) is old or not isinstance(old, keras.Layer):
        return output
    if isinstance(old, keras.layers.InputLayer):
        return output
    dtype = output.dtype if "float" in output.dtype else None
    identity = keras.layers.Identity(name=old.name, dtype=dtype)
    expander.placed.append((identity, ()))
    return identity(output)


def _name_apart(inputs: Any, outputs: Any, expander: Expander) -> None:
    paths = {id(operation): path for operation, path in reversed(expander.placed)}
    calls = internals.calls_behind([x for x in keras.tree.flatten(outputs) if x is not None])
    operations = list({id(call[0]): call[0] for call in calls}.values())
    taken = {x.name for x in keras.tree.flatten(inputs)}
    counts = Counter([*taken, *(operation.name for operation in operations)])
    # The model's own layers come first, and so keep their names.
    for operation in sorted(operations, key=lambda x: len(paths.get(id(x), "?"))):
        name = operation.name
        if counts[name] > 1:
            name = "_".join([*paths.get(id(operation), ()), name])
        choices = itertools.chain([name], (f"{name}_{n}" for n in itertools.count(1)))
        operation.name = next(choice for choice in choices if choice not in taken)
        taken.add(operation.name)


def _behaves_alike(
    view: keras.Model, model: keras.Model, probe: probing.ModelProbe, inference: bool, share: float
) -> bool:
    """Both draw from the same seed variables, so even their dropout has to agree."""
    try:
        if not probing.agree(probing.infer(view, probe.inputs), probe.outputs, share):
            return False
        if inference or not any(internals.takes(x, "training") for x in internals.walk(view)[1:]):
            return True
        wanted, again = (probing.infer(model, probe.inputs, training=True) for _ in range(2))
        got = probing.infer(view, probe.inputs, training=True)
    except Exception as error:
        raise Defeat(f"does not run unfolded ({recording.summary(error)})") from error
    # Statistics over so few examples magnify rounding.
    return not probing.agree(again, wanted, share) or probing.agree(got, wanted, 10 * share)
