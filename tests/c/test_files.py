"""`export_c` on .tflite files: sound, foreign and damaged. And what it does to the user's files."""

import json
import os
import re
import shutil
from pathlib import Path

import flatbuffers
import numpy as np
import pytest
from ai_edge_litert import schema_py_generated as schema
from c import graphs, runs

import keras_l0
from keras_l0 import ExportError, c, ir
from keras_l0.c import fixed_point, kernel_files, lowering
from keras_l0.c.cpus import CPUS
from keras_l0.c.measuring import toolchain
from keras_l0.c.planning import placement
from keras_l0.costs import Limits
from keras_l0.export import tflite_source
from keras_l0.ir import Options, Quantization, Tensor
from keras_l0.tflite import micro


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def small():
    d = graphs.Draft(7)
    x = d.input((1, 6, 6, 3), Quantization.of(0.05, -3))
    for name in ("convolution", "pad", "depthwise", "max_pool_2d", "gather", "prelu", "dense"):
        x = graphs.LAYERS[name](d, x)
    d.graph.outputs.append(x)
    return d.program()


def saved(program, name="in.tflite"):
    Path(name).write_bytes(ir.write(program, keep_names=True))
    return name


def refused(error, match, source, path="model.c", **options):
    before = {x: x.read_bytes() for x in Path().iterdir() if x.is_file()}
    with pytest.raises(error, match=match) as caught:
        keras_l0.export_c(source, path, **options)
    assert len(str(caught.value)) < 400
    assert {x: x.read_bytes() for x in Path().iterdir() if x.is_file()} == before


def test_the_report_and_the_header():
    runs.need("gcc", "unicorn", "arm-none-eabi-gcc", "tflite_micro")
    report = keras_l0.export_c(saved(small()), "model.c", cpu="cortex-m33", tflite="twin.tflite")
    assert report.is_exact and report.compiler.startswith("arm-none-eabi-gcc")
    assert report.ram_bytes == report.arena_bytes + report.stack_bytes
    assert max(layer.ram_bytes for layer in report.layers) <= report.arena_bytes
    assert json.loads(json.dumps(report.to_dict()))["instructions"] == report.instructions
    assert f"{report.instructions:,} instructions" in str(report) and "board" in str(report)
    text = Path("model.h").read_text()
    assert "void model_run(const int8_t *input, int8_t *output, void *arena);" in text
    assert f"#define MODEL_ARENA_BYTES {report.arena_bytes}\n" in text and "float" not in text
    assert "INPUT_BYTES 108\n" in text and "INPUT_ZERO_POINT (-3)\n" in text
    inputs = runs.noise(small())
    got, wanted = (
        runs.in_micro(Path(x).read_bytes(), inputs) for x in ("twin.tflite", "in.tflite")
    )
    runs.assert_same(small(), got, wanted)


def test_the_report_says_what_was_not_run(monkeypatch):
    runs.need("gcc")
    monkeypatch.setattr(micro, "is_installed", lambda: False)
    report = keras_l0.export_c(saved(small()), "model.c")
    assert report.instructions is report.compiler is report.layers[0].instructions is None
    assert "Not run on an emulated core" in str(report) and not report.is_exact
    assert "Not compared with TFLite Micro" in str(report) and "LiteRT" in str(report)
    monkeypatch.setattr(toolchain, "host_compiler", lambda: None)
    assert "not been compiled" in str(keras_l0.export_c("in.tflite", "model.c"))


def test_a_compiler_whose_programs_do_not_run_here_is_passed_over(monkeypatch):
    runs.need("gcc", "arm-none-eabi-gcc")
    monkeypatch.setenv("CC", "arm-none-eabi-gcc --specs=nosys.specs")
    assert toolchain.host_compiler().name in ("cc", "gcc")


def test_pip_alone_is_enough_to_measure(monkeypatch):
    runs.need("gcc", "unicorn", "ziglang")
    which = shutil.which
    monkeypatch.setattr(shutil, "which", lambda name: None if "eabi" in name else which(name))
    report = keras_l0.export_c(saved(small()), "model.c", cpu="cortex-m4")
    assert report.compiler.startswith("zig") and report.instructions > 1000
    monkeypatch.setattr(toolchain, "zig", lambda: None)
    refused(ExportError, r"keras-l0\[arm\]", "in.tflite", cpu="cortex-m4")


def test_a_wrong_kernel_is_caught_and_nothing_is_written(monkeypatch):
    runs.need("gcc", "tflite_micro")
    text = kernel_files.text
    monkeypatch.setattr(kernel_files, "text", lambda x: text(x).replace("x >> shift", "x >> 1"))
    refused(ExportError, "differs from TFLite Micro", saved(small()))


@pytest.mark.parametrize("is_scaled", [False, True])
def test_litert_excuses_rounding_and_nothing_more(monkeypatch, is_scaled):
    runs.need("gcc")
    monkeypatch.setattr(micro, "is_installed", lambda: False)
    d = graphs.Draft(0)
    x = d.input((1, 12, 12, 8), Quantization.of(0.1))
    for _ in range(3):
        x = graphs.plain_convolution(d, x, 8, 1, most=127)
    d.graph.outputs.append(x)
    source = saved(graphs.scaled(d.program(), [3] * 8) if is_scaled else d.program())
    assert "more than 1 of their steps away" in str(keras_l0.export_c(source, "model.c"))
    text = kernel_files.text
    monkeypatch.setattr(kernel_files, "text", lambda x: text(x).replace("zero + 1", "zero + 9"))
    refused(ExportError, r"differs from LiteRT.*CONV_2D\) is [45] steps away", source)


def test_a_fault_that_only_shows_in_the_arena_is_not_rounding(monkeypatch):
    runs.need("gcc")
    monkeypatch.setattr(micro, "is_installed", lambda: False)
    monkeypatch.setattr(placement, "search", lambda clear, bound: dict.fromkeys(clear, 0))
    d = graphs.Draft(0)
    x = graphs.reverse(d, graphs.reverse(d, graphs.reverse(d, d.input((1, 4, 4, 4)))))
    d.graph.outputs.append(x)
    refused(ExportError, "differs from LiteRT", saved(d.program()))


def test_a_tflite_micro_that_divides_scales_in_float32_refuses_nothing(monkeypatch):
    """The C takes that build's part here."""
    runs.need("gcc", "tflite_micro")
    split = fixed_point.split
    monkeypatch.setattr(fixed_point, "split", lambda factor: split(float(np.float32(factor))))
    d = graphs.Draft(0)
    x = d.input((4000,), Quantization.of(0.0835336223244667, -128))
    d.graph.outputs.append(d.add("RELU", [x], x.shape, Quantization.of(0.08876755833625793, -128)))
    report = keras_l0.export_c(saved(d.program()), "model.c")
    assert not report.is_exact and "This build of TFLite Micro rounds" in str(report)


@pytest.mark.parametrize("cpu", [name for name, cpu in CPUS.items() if cpu.gcc_flags])
def test_a_file_that_scales_is_measured_through_its_function_on_floats(cpu):
    runs.need("gcc", "unicorn", "arm-none-eabi-gcc", "tflite_micro")
    source = saved(graphs.scaled(small(), [1e-3, 1, -40]))
    report = keras_l0.export_c(source, "model.c", cpu=cpu, tflite="twin.tflite")
    assert report.is_exact and [x.dtype for x in report.inputs + report.outputs] == ["float32"] * 2
    assert report.flash_bytes == pytest.approx(runs.linked_bytes("model_run_float", cpu), abs=8)
    assert f"MODEL_FLOAT_ARENA_BYTES {report.arena_bytes}\n" in Path("model.h").read_text()
    x = [np.float32(np.random.default_rng(0).normal(size=(4, 36, 3)) / [1e-3, 1, 40])]
    got, wanted = (runs.in_micro(Path(name).read_bytes(), x) for name in ("twin.tflite", source))
    np.testing.assert_array_equal(got, wanted)
    limit = report.ram_bytes - 1
    assert keras_l0.export_c(source, "model.c", cpu=cpu, ram=limit).ram_bytes <= limit


def _edited(program, edit):
    """The file after `edit` has changed its schema's objects."""
    model = schema.ModelT.InitFromPackedBuf(ir.write(program, keep_names=True), 0)
    edit(model)
    builder = flatbuffers.Builder()
    builder.Finish(model.Pack(builder), b"TFL3")
    return bytes(builder.Output())


def assert_same_c(content, program):
    keras_l0.export_c(saved(program), "model.c")
    wanted = Path("model.c").read_text()
    Path("in.tflite").write_bytes(content)
    assert keras_l0.export_c("in.tflite", "model.c").is_exact
    assert Path("model.c").read_text() == wanted


def test_constants_behind_the_flatbuffer_are_read():
    runs.need("gcc", "tflite_micro")
    start, behind = 2**14, bytearray()

    def move(model):
        for buffer in (x for x in model.buffers if x.data is not None):
            buffer.offset, buffer.size = start + len(behind), len(buffer.data)
            behind.extend(buffer.data.tobytes() + bytes(-buffer.size % 16))
            buffer.data = None

    assert_same_c(_edited(small(), move).ljust(start, b"\0") + behind, small())


def test_int4_weights_are_unpacked():
    runs.need("gcc", "tflite_micro")
    d = graphs.Draft(0)
    y = graphs.plain_convolution(d, d.input((1, 4, 4, 3), Quantization.of(0.1)), 5, 0.8, most=7)
    d.graph.outputs.append(y)

    def pack(model):
        (kernel,) = (x for x in model.subgraphs[0].tensors if list(x.shape) == [5, 3, 3, 3])
        values = np.append(model.buffers[kernel.buffer].data & 15, np.uint8(0))
        model.buffers[kernel.buffer].data = values[::2] | values[1::2] << 4
        kernel.type = schema.TensorType.INT4

    content, inputs = _edited(d.program(), pack), runs.noise(d.program())
    got, wanted = (runs.in_micro(x, inputs) for x in (content, ir.write(d.program())))
    runs.assert_same(d.program(), got, wanted)
    assert_same_c(content, d.program())


@pytest.mark.parametrize("kind", ["AVERAGE_POOL_2D", "MAX_POOL_2D"])
def test_a_pool_of_any_width(kind):
    d, size = graphs.Draft(0), 40_000
    fields = {"filterHeight": 1, "filterWidth": size, "strideH": 1, "strideW": size, "padding": 1}
    x = d.input((1, 1, 2 * size, 2))
    d.graph.outputs.append(d.add(kind, [x], (1, 1, 2, 2), None, "Pool2D", **fields))
    runs.assert_exact(d.program(), runs.scheduler_of(d.program()).usual(), cpus=())


def test_weights_with_a_zero_point_are_not_called_damaged():
    kernel = _op((program := small()).main, "FULLY_CONNECTED").inputs[1]
    kernel.quantization = Quantization.of(0.01, 3)
    refused(ExportError, "^Layer .* cannot be compiled to C: .* zero point", saved(program))


def test_every_blocker_is_named_and_no_conversion():
    d = graphs.Draft(0)
    x = d.graph.dequantize(None, d.input((1, 8)))
    x = d.graph.insert(None, "ATAN2", [x, x], x.like())
    x.name = "net/in_floats/Tanh"
    x = d.add("QUANTIZE", [x], x.shape, Quantization.of(0.1))
    for kind in ("CUMSUM", "RELU", "FLOOR_MOD"):
        x = d.add(kind, [x], x.shape)
        x.name = f"net/{kind.lower()}/op"
    d.graph.outputs.append(x)
    with pytest.raises(ExportError, match="Run the file in LiteRT") as caught:
        keras_l0.export_c(saved(d.program()), "model.c")
    assert re.findall(r"'(\w+)' \(", str(caught.value)) == ["in_floats", "cumsum", "floor_mod"]


def test_samples_for_a_file_are_real_or_int8():
    network = lowering.lower(small())
    from_samples, x = tflite_source.examples, np.full((5, 6, 6, 3), 2)
    assert np.array_equal(from_samples(network, x / 2, 4)[0], np.full((4, 108), 17))
    assert np.array_equal(from_samples(network, x.astype("int8"), 9)[0], np.full((5, 108), 2))
    refused(ValueError, "must have shape", saved(small()), samples=np.zeros((5, 7)))


def test_bad_arguments_and_paths():
    source = saved(small())
    refused(ValueError, "cortex-m4", source, cpu="m4")
    for ram in (0, 1.5, "32k", True, np.nan):
        refused(ValueError, "`ram` must be", source, ram=ram)
    refused(ValueError, "`instructions` must be", source, instructions=-1)
    refused(ValueError, "needs a `cpu`", source, instructions=10**6)
    refused(ValueError, "`cycles` must be", source, cycles=0.5)
    refused(ValueError, "`cycles` needs a `cpu`", source, cycles=10**6)
    refused(ValueError, "only for .*cortex-m3.* limit `instr", source, cycles=9, cpu="rv32imc")
    refused(ExportError, "needs at least", source, ram=100)
    refused(ValueError, "`tolerance` is for a Keras model", source, tolerance=0.1)
    refused(ValueError, "`source` must be", Path(source).read_bytes())
    refused(ValueError, "load_model", "model.keras")
    refused(FileNotFoundError, "absent", "absent.tflite")
    refused(ValueError, "must end in .c", source, "model.h")
    refused(FileNotFoundError, "no folder", source, "absent/model.c")
    for name in ('a"b.c', "a\nb.c", "string.c"):
        refused(ValueError, "cannot include", source, name)
    for other in (source, "model.h"):
        refused(ValueError, "also the source, or another output", source, tflite=other)
    Path("model.h").write_text("int mine;")
    refused(FileExistsError, "did not write it", source)


def test_an_operator_without_a_kernel_is_named_by_its_layer():
    program = small()
    graph = program.main
    graph.outputs = [graph.insert(None, "CUMSUM", graph.outputs, graph.outputs[0].like())]
    graph.outputs[0].name = "net/my_sum/Cumsum"
    refused(ExportError, r"'my_sum' \(CUMSUM\).*file in TFLite Micro", saved(program))


@pytest.mark.parametrize("dtype", ["float64", "float16", "uint16"])
def test_other_types_are_refused(dtype):
    program = small()
    for tensor in program.main.computed():
        tensor.dtype = np.dtype(dtype)
    refused(ExportError, f"works on {dtype}", saved(program))


def test_a_free_size_is_refused():
    program = small()
    program.main.inputs[0].signature = (-1, -1, -1, 3)
    refused(ExportError, "size is free", saved(program))


def test_files_that_are_not_models():
    content = ir.write(small())
    for broken in (b"", b"PK\3\4" + bytes(99), content[:40], content[: len(content) // 2]):
        Path("in.tflite").write_bytes(broken)
        refused(ExportError, "'in.tflite' is (not a TFLite file|damaged)", "in.tflite")


def _op(graph, kind):
    return next(op for op in graph.ops if op.kind == kind)


def _set(thing, **fields):
    vars(thing).update(fields)


DAMAGE = {
    "a larger output": lambda g: _set(g.ops[0].output, shape=(1, 60, 60, 8)),
    "a smaller input": lambda g: _set(g.inputs[0], shape=(1, 6, 6, 2)),
    "a short bias": lambda g: g.ops[0].inputs.__setitem__(2, Tensor.integers([1] * 99)),
    "no weights": lambda g: _set(g.ops[0], inputs=g.ops[0].inputs[:1]),
    "no stride": lambda g: _set(g.ops[0], options=Options()),
    "no scale": lambda g: _set(g.ops[0].output, quantization=None),
    "a scale of 0": lambda g: _set(g.ops[0].output, quantization=Quantization.of(0.0)),
    "a zero point": lambda g: _set(g.inputs[0], quantization=Quantization.of(1.0, 300)),
    "an index": lambda g: _op(g, "GATHER").inputs[1].store(_op(g, "GATHER").inputs[1].data + 99),
    "a padding": lambda g: _op(g, "PAD").inputs[1].store(-_op(g, "PAD").inputs[1].data - 1),
    "the order": lambda g: g.ops.insert(0, g.ops.pop(1)),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_an_inconsistent_file_gets_a_short_message(damage):
    DAMAGE[damage]((program := small()).main)
    refused(ExportError, "damaged or inconsistent", saved(program))


def test_a_file_with_changed_bytes_is_refused_or_stays_in_bounds():
    content, random = ir.write(small()), np.random.default_rng(0)
    sound, shapes, refusals = runs.scheduler_of(small()).usual(), {}, 0
    for _ in range(int(os.environ.get("DAMAGED_FILES", 500))):
        changed = bytearray(content)
        for at in random.integers(0, len(content), 3):
            changed[at] = random.choice([0, 1, 2, 3, 127, 255, (changed[at] + 1) % 256])
        try:
            plan = c.compile(c.lower(c.read(bytes(changed), "x")), Limits()).plan
        except ExportError as error:
            assert len(str(error)) < 400
            refusals += 1
        else:
            shapes[(plan.arena, *(step.writes[0].size for step in plan.network.steps))] = plan
    assert refusals > 100 and len(shapes) > 1 and sound.arena in {key[0] for key in shapes}
    for plan in list(shapes.values())[:8]:
        sizes = [end.buffer.size for end in plan.network.inputs]
        runs.on_host(plan, [random.integers(-128, 128, (1, size), np.int8) for size in sizes])
