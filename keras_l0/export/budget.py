"""`Budget`: the limits of a device."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from keras_l0._utils.checks import is_number
from keras_l0.costs import RESOURCES, Limits
from keras_l0.export import requirements
from keras_l0.surgery.narrowing import NO_OVERHEAD, Overhead

if TYPE_CHECKING:
    from keras_l0.export.form import Form


@dataclass(frozen=True, kw_only=True)
class Budget:
    """The most that a model may cost. The result is measured against it, and held to it.

    Attributes:
        flops: The FLOPs of one example, as `report` counts them at the stored shapes.
        bytes: The size of the file that `export_tflite` writes with the next four arguments. For
            `"c"`, the `flash_bytes` of `export_c`.
        target: As in `export_tflite`, or `"c"` for `export_c`.
        quantize: As in `export_tflite`, or in `export_c`.
        sparse: As in `export_tflite`.
        int8_io: As in `export_tflite`.
        ram: For `"micro"` the arena, and for `"c"` the `ram_bytes` of `export_c`.
        instructions: Those of one run on `cpu`. It needs `"c"`.
        cycles: The same for the estimate of its cycles, on a `cpu` that has one.
        cpu: As in `export_c`.

    >>> Budget(flops=2e6).flops
    2000000
    """

    flops: int | None = None
    bytes: int | None = None
    target: str = "size"
    quantize: str | None = None
    sparse: bool | None = None
    int8_io: bool = False
    ram: int | None = None
    instructions: int | None = None
    cycles: int | None = None
    cpu: str | None = None

    def __repr__(self) -> str:
        """A backup knows its run by this, so a budget without `cycles` must not name them."""
        names = (x.name for x in fields(self) if x.name != "cycles" or self.cycles)
        return f"Budget({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    def __post_init__(self) -> None:
        given = [name for name in ("flops", *RESOURCES) if getattr(self, name) is not None]
        if not given:
            raise ValueError(
                "A `Budget` needs a limit: pass `flops`, `bytes`, `ram`, `instructions` or "
                "`cycles`."
            )
        for name in given:
            if not is_number(limit := getattr(self, name)) or not 1 <= limit < 2**63:
                raise ValueError(
                    f"`{name}` must be a count of at least 1, and not a share. "
                    f"Received: {name}={limit!r}."
                )
            object.__setattr__(self, name, int(float(limit)))
        choices = self.target, self.quantize, self.sparse, self.int8_io, self.cpu
        if not self.limits.resources and choices == ("size", None, None, False, None):
            return  # A limit in FLOPs alone works without TensorFlow.
        requirements.require("A budget for a file")
        if self.target == "c":
            self._check_for_c()
            object.__setattr__(self, "quantize", self.form.quantize)
            return
        object.__setattr__(self, "sparse", self.form.sparse)
        if self.limits.times or self.cpu is not None:
            raise ValueError("`instructions`, `cycles` and `cpu` are for C: pass target='c' too.")
        if self.ram and self.form.target.measure is None:
            raise ValueError("`ram` needs a runtime that plans it: pass target='micro' or 'c'.")

    def _check_for_c(self) -> None:
        from keras_l0 import c  # It needs LiteRT.

        if self.sparse is not None or self.int8_io:
            raise ValueError(
                "C chooses its own ends and encodings: with target='c', leave out `sparse` and "
                "`int8_io`."
            )
        c.require_cpu(self.cpu, self.limits.times)

    @property
    def form(self) -> "Form":
        """It needs TensorFlow, which a budget in FLOPs alone does not."""
        requirements.require("A budget for a file")
        from keras_l0.export.form import Form, c_form

        if self.target == "c":
            return c_form(self.quantize)
        return Form.of(self.target, self.quantize, self.sparse, self.int8_io)

    @property
    def limits(self) -> Limits:
        """Those that are measured on the exported model, which is all but `flops`."""
        return Limits(self.bytes, self.ram, self.instructions, self.cpu, self.cycles)

    @property
    def stores_zeros(self) -> bool:
        """Whether a pruned weight takes as much room in the file as any other."""
        return not (self.form.has_sparse_kernels or self.form.target.skips_zeros)

    @property
    def by_weights(self) -> list[str]:
        """The limits that single weights can meet. The others take channels."""
        return [name for name in self.limits.resources if name != "ram" and not self.stores_zeros]

    @property
    def overhead(self) -> Overhead:
        """What its runtime keeps in RAM that grows with the model's widths."""
        if not self.limits.resources:
            return NO_OVERHEAD
        form, target = self.form, self.form.target
        expands = form.has_sparse_kernels and target.has_bitmasks
        return Overhead(target.ram_per_channel * form.is_calibrated, expands)

    @property
    def setting(self) -> str:
        """What it is measured with, for a message."""
        if self.target == "c":
            return (
                "target='c'"
                + ", quantize='int16x8'" * (self.quantize != "int8")
                + f" and cpu={self.cpu!r}" * bool(self.cpu)
            )
        return str(self.form)


def require_budget(budget: Any) -> None:
    if not isinstance(budget, Budget):
        raise TypeError(
            "`budget` must be a `keras_l0.Budget`, such as `Budget(flops=2_000_000)`. "
            f"Received: budget={budget!r}."
        )
