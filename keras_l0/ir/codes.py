"""The numbers that TFLite's schema gives to operators, types and options."""

import numpy as np
from ai_edge_litert import schema_py_generated as schema


def _members(enumeration: type) -> dict[str, int]:
    return {name: code for name, code in vars(enumeration).items() if not name.startswith("_")}


OPERATORS = _members(schema.BuiltinOperator)
CUSTOM = OPERATORS.pop("CUSTOM")
TYPES = {
    np.dtype(name): int(getattr(schema.TensorType, name.upper()))
    for name in """float64 float32 float16 int64 int32 int16 int8 uint64 uint32 uint16 uint8 bool
    complex64 complex128""".split()
}
TYPE_NAMES: dict[int | None, str] = {x: y.lower() for y, x in _members(schema.TensorType).items()}
OPTIONS = _members(schema.BuiltinOptions)
MORE_OPTIONS = _members(schema.BuiltinOptions2)
INDEX_VECTORS = {np.dtype(name.lower()): f"{name}Vector" for name in ("Uint8", "Uint16", "Int32")}

RESOURCE, INT4 = schema.TensorType.RESOURCE, schema.TensorType.INT4
SAME, VALID = schema.Padding.SAME, schema.Padding.VALID
ACTIVATIONS = _members(schema.ActivationFunctionType)
"""The values of `fusedActivationFunction`, by names such as `"NONE"` and `"RELU6"`."""
