"""Looks through a model's config for stored code and for Keras 1, before anything is built."""

import re
from collections.abc import Iterator
from typing import Any

from keras_l0.loading import lambdas
from keras_l0.loading.errors import TRUST, Refusal
from keras_l0.loading.scope import Scope

_PURE_FUNCTIONS = re.compile(
    r"keras(\.src)?\.(activations|ops|losses|metrics|backend\.\w+\.(nn|numpy|math))\b.*"
    r"|keras.*\.preprocess_input"
)


def dictionaries(config: Any) -> Iterator[dict[str, Any]]:
    pending = [config]
    while pending:
        item = pending.pop()
        if isinstance(item, dict):
            yield item
            pending.extend(item.values())
        elif isinstance(item, list | tuple):
            pending.extend(item)


def refuse_code(config: Any, scope: Scope) -> None:
    """Keras's safe mode refuses these too, but not for every format in every release."""
    names = [str(part.get("name")) for part in dictionaries(config) if lambdas.stores_code(part)]
    if left := [name for name in reversed(names) if not lambdas.replacement(name, scope)]:
        raise lambdas.refusal(list(dict.fromkeys(left)))
    for part in dictionaries(config):
        kind, module = part.get("class_name"), part.get("module")
        if lambdas.is_code(part):
            owners = (x for x in dictionaries(config) if any(part is y for y in x.values()))
            place = "".join(f" in {str(x['name'])[:60]!r}" for x in owners if "name" in x)
            raise Refusal(f"it holds the code of a Python lambda{place}. {TRUST}")
        if kind in ("TFSMLayer", "TorchModuleWrapper"):
            raise Refusal(f"it holds a {kind}, which can run any code. {TRUST}")
        name = part.get("config") if kind == "function" else kind
        is_function = isinstance(name, str) and name[:1].islower()
        from_keras = is_function and str(module).split(".")[0] == "keras"
        if from_keras and not _PURE_FUNCTIONS.fullmatch(f"{module}.{name}"):
            raise Refusal(f"it calls {module}.{name}, which is no tensor operation. {TRUST}")


def refuse_keras_1(config: Any, version: str) -> None:
    """Its first releases recorded no version, but their layers have settings of other names."""
    has_old_names = any(
        {"init", "W_regularizer"} <= set(part) or {"inner_init", "U_regularizer"} <= set(part)
        for part in dictionaries(config)
    )
    if version.startswith(("0.", "1.")) or (has_old_names and not version[:1].isdigit()):
        raise Refusal(
            "it is from Keras 1, which Keras 2.2 still reads. In Python 3.7, run pip install "
            "keras==2.2.4 tensorflow==1.15.5 'h5py<3' 'protobuf<3.21', open the model there, "
            "and save it again with `model.save`."
        )
