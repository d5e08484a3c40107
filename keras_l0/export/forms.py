"""The forms that a file can take, and how far each may be from Keras."""

from dataclasses import dataclass

from keras_l0.export.errors import ExportError
from keras_l0.export.verifying import EXACT, Difference

TARGETS = ("size", "latency", "micro")
TOLERANCES = {None: EXACT, "float16": 0.01, "int8_weights": 0.05, "int8": 0.1}
_HALF_ROUNDING = {"float16": 0.01, "bfloat16": 0.05}
"""How far a model that computes in 16 bits may be from its own weights run in float32."""


@dataclass(frozen=True)
class Form:
    """`export_tflite`'s choices, checked."""

    target: str
    quantize: str | None
    sparse: bool | None
    int8_io: bool

    def __post_init__(self) -> None:
        for name, allowed in [
            ("target", TARGETS),
            ("quantize", tuple(TOLERANCES)),
            ("sparse", (None, True, False)),
        ]:
            value = getattr(self, name)
            if value not in allowed:
                raise ValueError(f"`{name}` must be one of {allowed}. Received: {name}={value!r}.")
        if self.sparse is not None:  # 0 and NumPy's False pass the check above.
            object.__setattr__(self, "sparse", bool(self.sparse))
        if self.int8_io and self.quantize != "int8":
            raise ValueError("`int8_io` needs quantize='int8'.")
        if self.target == "micro" and self.quantize == "float16":
            raise ValueError("TFLite Micro has no float16. Use quantize='int8', or None.")

    @property
    def has_sparse_kernels(self) -> bool:
        """Whether every kernel is sparse that gets smaller by it."""
        by_default = self.target == "size" and self.quantize != "int8"
        return by_default if self.sparse is None else self.sparse

    @property
    def decodes(self) -> bool:
        """Whether weights go through TFLite Micro's `TFLM_DECODE`."""
        return self.target == "micro" and bool(self.sparse)


@dataclass(frozen=True)
class Limit:
    """How far a file may be from Keras: on average if either one rounds, and else at worst."""

    allowed: float
    quantize: str | None
    on_average: bool

    @classmethod
    def of(cls, quantize: str | None, half_types: set[str], tolerance: float | None) -> "Limit":
        rounding = max((_HALF_ROUNDING[name] for name in half_types), default=0)
        allowed = TOLERANCES[quantize] + rounding if tolerance is None else tolerance
        return cls(allowed, quantize, bool(quantize or half_types))

    def require(self, difference: Difference) -> None:
        found = difference.typical if self.on_average else difference.relative
        if found <= self.allowed:
            return
        remedy = (
            f"quantize={self.quantize!r} is too coarse for it: use a finer one or real `samples`"
            if self.quantize
            else "A layer that is random at inference, or that converts wrongly, can cause this"
        )
        raise ExportError(
            f"The file's outputs differ from Keras's by {found:.2g} of their range, where "
            f"{self.allowed:g} is allowed, so nothing was written. {remedy}. If the difference is "
            "acceptable, pass a larger `tolerance`."
        )
