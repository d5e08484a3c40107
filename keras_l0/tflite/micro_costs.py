"""What a file takes in TFLite Micro: estimated, or with the arena that its interpreter asks for."""

from dataclasses import replace

from keras_l0 import ir
from keras_l0._utils.arrays import Batch
from keras_l0.costs import Costs
from keras_l0.tflite import arena, micro


def estimated(program: ir.Program) -> Costs:
    graph = program.main
    fullest = {"ram": graph.ops[int(arena.live_bytes(graph).argmax())].layer} if graph.ops else {}
    return Costs(len(ir.write(program)), arena.estimate(program), busiest=fullest)


def measured(program: ir.Program, batch: Batch) -> Costs:
    """Without the interpreter, this is the estimate."""
    if not micro.is_installed():
        return estimated(program)
    _, used = micro.run([program], [batch])
    return replace(estimated(program), ram=used + arena.for_cmsis_nn(program))
