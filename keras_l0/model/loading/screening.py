"""Looks through a model's config for stored code and absurd sizes, before anything is built."""

import math
import re
from collections.abc import Container, Iterator
from typing import Any

from keras_l0._utils import memory
from keras_l0.model.loading.errors import TRUST, Refusal

_PURE_FUNCTIONS = re.compile(
    r"keras(\.src)?\.(activations|ops|losses|metrics|backend\.\w+\.(nn|numpy|math))\b.*"
    r"|keras.*\.preprocess_input"
)
_WEIGHTED = re.compile(r"Dense|Embedding|Conv\dD(Transpose)?|(LSTM|GRU|SimpleRNN)(Cell)?")


def dictionaries(config: Any) -> Iterator[dict[str, Any]]:
    pending = [config]
    while pending:
        item = pending.pop()
        if isinstance(item, dict):
            yield item
            pending.extend(item.values())
        elif isinstance(item, list | tuple):
            pending.extend(item)


def refuse_code(config: Any, replaced: Container[str] = ()) -> None:
    """Keras's safe mode refuses these too, but not for every format in every release.

    `replaced` names Keras 2 `Lambda` layers whose stored code will not be used.
    """
    for part in dictionaries(config):
        kind, module = part.get("class_name"), part.get("module")
        types = [part.get(f"{key}_type") for key in ("function", "output_shape", "mask")]
        if kind == "__lambda__" or ("lambda" in types and part.get("name") not in replaced):
            raise Refusal(f"it holds the code of a Lambda layer, which opening runs. {TRUST}")
        if kind in ("TFSMLayer", "TorchModuleWrapper"):
            raise Refusal(f"it holds a {kind}, which can run any code. {TRUST}")
        name = part.get("config") if kind == "function" else kind
        is_function = isinstance(name, str) and name[:1].islower()
        from_keras = is_function and str(module).split(".")[0] == "keras"
        if from_keras and not _PURE_FUNCTIONS.fullmatch(f"{module}.{name}"):
            raise Refusal(f"it calls {module}.{name}, which is no tensor operation. {TRUST}")


def declared_weights(kind: Any, config: Any, input_shape: Any) -> int:
    """The least number of weights that building a layer would allocate."""
    if not (isinstance(config, dict) and _WEIGHTED.fullmatch(str(kind))):
        return 0
    sizes = [config.get(key) for key in ("units", "filters", "output_dim")]
    if isinstance(kernel := config.get("kernel_size"), list | tuple):
        sizes += kernel
    if kind == "Embedding":
        sizes.append(config.get("input_dim"))
    elif "recurrent_initializer" in config:
        sizes.append(config.get("units"))
    elif isinstance(input_shape, list | tuple) and input_shape and config.get("groups", 1) == 1:
        sizes.append(input_shape[1 if config.get("data_format") == "channels_first" else -1])
    return math.prod(size for size in sizes if isinstance(size, int) and size > 0)


def require_room(weights: int) -> None:
    try:
        memory.require_room(4 * weights, "weights", copies=3)
    except ValueError as error:
        raise Refusal(str(error)) from None


def refuse_oversized(config: Any) -> None:
    total = 0
    for part in dictionaries(config):
        built = part.get("build_config")
        shape = built.get("input_shape") if isinstance(built, dict) else None
        total += declared_weights(part.get("class_name"), part.get("config"), shape)
    require_room(total)
