"""A file's resource variables, which become the state that the caller keeps between runs."""

import numpy as np

from keras_l0.c.refusals import Unsupported, require
from keras_l0.c.rules import copies, operands
from keras_l0.c.rules.builder import Builder
from keras_l0.c.steps import Buffer, Call, Function, Place, Step, Way
from keras_l0.ir import Op, Program, Tensor, streaming

KINDS = ("CALL_ONCE", "VAR_HANDLE", "READ_VARIABLE", "ASSIGN_VARIABLE")


class FileVariables:
    """Reading one takes no step: the layers after it read the state where it is.

    So a variable's new value is stored only once nothing needs its old one any more.
    """

    def __init__(self, program: Program, builder: Builder) -> None:
        self._program, self._builder = program, builder
        self._names: dict[Tensor, str] = {}
        self._initial: dict[str, np.ndarray] = {}
        self._states: dict[str, Buffer] = {}
        self._assigned: dict[str, tuple[Buffer, str, int]] = {}
        """The latest value, its layer, and how many steps came before it."""

    def add(self, op: Op) -> None:
        if op.kind == "CALL_ONCE":
            self._start(op.options["initSubgraphIndex"])
        elif op.kind == "VAR_HANDLE":
            self._names[op.output] = streaming.name_of(op)
        else:
            require(operands.operand(op, 0) in self._names, "it names no variable")
            name = self._names[op.inputs[0]]
            if op.kind == "READ_VARIABLE":
                self._builder.bind(op.output, self._value(name, op.output))
            else:
                self._assign(name, operands.operand(op, 1))

    def _start(self, number: int) -> None:
        require(0 < number < len(self._program.graphs), "it calls no graph")
        names = {}
        for op in self._program.graphs[number].ops:
            if op.kind == "VAR_HANDLE":
                names[op.output] = streaming.name_of(op)
            elif op.kind == "ASSIGN_VARIABLE" and op.inputs[1].data is not None:
                self._initial[names[op.inputs[0]]] = op.inputs[1].values
            else:
                raise Unsupported("it does more than give its variables constant first values")

    def _value(self, name: str, tensor: Tensor) -> Buffer:
        if name in self._assigned:
            return self._assigned[name][0]
        if name not in self._states:
            require(name in self._initial, "it reads a variable that has no first value")
            require(self._initial[name].dtype == tensor.dtype, "its variable has another type")
            self._states[name] = Buffer.state(
                self._initial[name].astype(operands.stored_type(tensor))
            )
        return self._states[name]

    def _assign(self, name: str, tensor: Tensor) -> None:
        builder = self._builder
        value, state = builder.take(tensor), self._states.get(name)
        if state is not None and (value.size, value.dtype) != (state.size, state.dtype):
            raise Unsupported("it changes the size or the type of its variable")
        if value.is_state and value is not state:  # That one may get its own new value first.
            value = copies.copied(builder, "copy", value, copies.blank([value.size]))
        self._assigned[name] = value, builder.layer, len(builder.steps)

    def with_stores(self, steps: list[Step]) -> list[Step]:
        """All the steps, and among them one that stores each variable's new value."""
        placed = [(at + 0.5, step) for at, step in enumerate(steps)]
        for name, (value, layer, ready) in self._assigned.items():
            if (state := self._states.get(name, value)) is value:
                continue
            readers = (at + 1 for at, step in enumerate(steps) if state in step.reads)
            call = Call(Function("memcpy"), (Place(state), Place(value), state.nbytes))
            way = Way((call,), {"memcpy_byte": state.nbytes, "call": 1})
            store = Step(layer, "keeps state", (value,), (state,), [way])
            placed.append((max([ready, *readers]), store))
        return [step for _, step in sorted(placed, key=lambda x: x[0])]
