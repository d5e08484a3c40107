"""`export_c` on .tflite files: sound, foreign and damaged. And what it does to the user's files."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from export.c import graphs, runs

import keras_l0
from keras_l0 import ExportError
from keras_l0.export import ir
from keras_l0.export.c import checking, ends, examples, kernel_files, lowering, toolchain
from keras_l0.export.c.memory import Planner
from keras_l0.export.ir import Options, Quantization, Tensor
from keras_l0.export.verify import micro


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
    assert "Not compared with TFLite Micro" in str(report) and "steps away" in str(report)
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
    monkeypatch.setattr(kernel_files, "text", lambda x: text(x).replace("0) >> 31", "0) >> 30"))
    refused(ExportError, "differs from TFLite Micro", saved(small()))


def test_samples_for_a_file_are_real_or_int8():
    network = lowering.lower(ends.core_of(small()))
    from_samples, x = examples.from_samples, np.full((5, 6, 6, 3), 2)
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
    graph.outputs = [graph.insert(None, "RSQRT", graph.outputs, graph.outputs[0].like())]
    graph.outputs[0].name = "net/my_norm/Rsqrt"
    refused(ExportError, r"'my_norm' \(RSQRT\).*target=\"micro\"", saved(program))


@pytest.mark.parametrize("dtype", ["float32", "int16", "uint8"])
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
    sound, shapes, refusals = runs.planner_of(small()).usual(), {}, 0
    for _ in range(int(os.environ.get("DAMAGED_FILES", 500))):
        changed = bytearray(content)
        for at in random.integers(0, len(content), 3):
            changed[at] = random.choice([0, 1, 2, 3, 127, 255, (changed[at] + 1) % 256])
        try:
            plan = Planner(lowering.lower(ends.core_of(checking.read(bytes(changed), "x")))).usual()
        except ExportError as error:
            assert len(str(error)) < 400
            refusals += 1
        else:
            shapes[(plan.arena, *(step.writes.size for step in plan.network.steps))] = plan
    assert refusals > 100 and len(shapes) > 1 and sound.arena in {key[0] for key in shapes}
    for plan in list(shapes.values())[:8]:
        sizes = [end.buffer.size for end in plan.network.inputs]
        runs.on_host(plan, [random.integers(-128, 128, (1, size), np.int8) for size in sizes])
