"""The C source and its header, built by real compilers against a stand-in for TFLite Micro."""

import re
import shutil
import subprocess

import keras
import numpy as np
import pytest
from export.tools import parse, pruned
from helpers import ROOT, inputs_for, mlp
from keras import layers

import keras_l0
from keras_l0.tflite import c_array
from keras_l0.tflite.passes import micro_operators

needs_compilers = pytest.mark.skipif(
    not (shutil.which("cc") and shutil.which("c++")), reason="needs C and C++ compilers"
)

DECLARATIONS = r"""
#pragma once
#include <cstdint>
#include <cstdio>
enum TfLiteStatus { kTfLiteOk, kTfLiteError };
struct TfLiteTensor { union { float* f; int8_t* int8; } data; size_t bytes = 40; };
namespace tflite {
struct Model;
inline const Model* GetModel(const void* data) { return static_cast<const Model*>(data); }
template <unsigned N> struct MicroMutableOpResolver {
  unsigned used = 0;
  TfLiteStatus Add(const char* name) {
    std::printf("%s ", name);
    return used++ < N ? kTfLiteOk : kTfLiteError;
  }
#define ADD(name) TfLiteStatus Add##name() { return Add(#name); }
  ADD(Decode) ADD(Dequantize) ADD(FullyConnected) ADD(Quantize) ADD(Tanh)
};
struct MicroInterpreter {
  float values[64] = {};
  TfLiteTensor tensor;
  template <unsigned N>
  MicroInterpreter(const Model* model, const MicroMutableOpResolver<N>&, uint8_t*, size_t size) {
    tensor.data.f = values;
    std::printf("%zu %d ", size, int(reinterpret_cast<uintptr_t>(model) % 16));
  }
  TfLiteStatus AllocateTensors() { return kTfLiteOk; }
  TfLiteStatus Invoke() { return kTfLiteOk; }
  TfLiteTensor* input(size_t) { return &tensor; }
  TfLiteTensor* output(size_t) { return &tensor; }
};
}
"""
MAIN = r"""
#include <cstdio>
#include "model_data.h"
#include "model_data.h"
bool predict(const float* features, float* logits);
int main() {
  float features[64] = {}, logits[10];
  if (!predict(features, logits)) return 1;
  std::printf("\n");
  std::fwrite(g_model_data, 1, g_model_data_len, stdout);
}
"""
INT8_KERNEL = "namespace tflite { inline int Register_FULLY_CONNECTED_INT8() { return 8; } }\n"
ENDS = r"""
#include <cstdio>
#include "net.h"
struct Resolver {
  int AddFullyConnected(int kernel = 0) { return std::printf("%d ", kernel) < 0; }
  int AddReshape() { return 0; }
};
int main() {
  Resolver resolver;
  const int shape[] = G_NET_INPUT_SHAPE;
  g_net_add_ops(resolver);
  std::printf("%d %d %d %d %.9g %d %.9g %d", shape[0], shape[1], shape[2], G_NET_OUTPUT_BYTES,
              G_NET_INPUT_SCALE, G_NET_INPUT_ZERO_POINT, G_NET_OUTPUT_SCALE,
              G_NET_OUTPUT_ZERO_POINT);
}
"""
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]


@needs_compilers
@pytest.mark.parametrize(("suffix", "compiler"), [(".cc", "c++"), (".c", "cc")])
def test_the_documented_firmware_builds_and_gets_all_that_it_needs(path, suffix, compiler):
    model, folder = pruned(layers.Dense(32, "tanh"), layers.Dense(10), sparsity=0.7), path.parent
    options = {"target": "micro", "quantize": "int8", "sparse": True, "samples": inputs_for(model)}
    report = keras_l0.export_tflite(model, path, c_array=folder / f"model_data{suffix}", **options)
    page = (ROOT / "docs/guides/tflite-micro.md").read_text()
    (firmware,) = re.findall(r"^```cpp\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    (folder / "declarations.h").write_text(DECLARATIONS)
    for name in re.findall(r'#include "(tensorflow/.*)"', firmware):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text('#include "declarations.h"\n')
    (folder / "firmware.cc").write_text(firmware)
    (folder / "main.cc").write_text(MAIN)
    for command in [
        [compiler, "-c", f"model_data{suffix}"],
        ["c++", "-std=c++17", "-I.", "firmware.cc", "main.cc", "model_data.o", "-o", "main"],
    ]:
        subprocess.run([*command, *STRICT], cwd=folder, check=True)
    said, _, content = subprocess.check_output([folder / "main"]).partition(b"\n")
    *added, arena, misalignment = said.decode().split()
    assert sorted(added) == ["Decode", "Dequantize", "FullyConnected", "Quantize", "Tanh"]
    assert (int(arena), int(misalignment)) == (report.arena_bytes, 0)
    assert content == path.read_bytes()


@needs_compilers
def test_a_header_alone_holds_everything(path):
    keras_l0.export_tflite(mlp(), path, target="micro", c_array=path.with_name("net.h"))
    main = '#include "net.h"\nstatic_assert(g_net_op_count == 2 && sizeof g_net > 280 * 4, "");\n'
    path.with_name("main.cc").write_text(main)
    subprocess.run(["c++", "-std=c++11", "-c", "main.cc", *STRICT], cwd=path.parent, check=True)


@needs_compilers
@pytest.mark.parametrize("has_kernels", [True, False])
def test_the_header_gives_the_ends_and_the_int8_kernels(path, has_kernels):
    name, folder = "it's\n#error \\", path.parent
    model = keras.Sequential([keras.Input((5, 3), name=name), layers.Dense(2)])
    options = {"target": "micro", "quantize": "int8", "int8_io": True}
    report = keras_l0.export_tflite(
        model, path, samples=inputs_for(model, 32) + 1, c_array=folder / "net.h", **options
    )
    if has_kernels:
        (kernels := folder / "tensorflow/lite/micro/kernels").mkdir(parents=True)
        (kernels / "conv.h").touch()
        (kernels.parent / "micro_mutable_op_resolver.h").write_text(INT8_KERNEL)
    (folder / "main.cc").write_text(ENDS)
    subprocess.run(["c++", "-I.", "main.cc", "-o", "main", *STRICT], cwd=folder, check=True)
    kernel, *said = map(float, subprocess.check_output([folder / "main"]).split())
    graph = parse(path).subgraphs[0]
    ends = [graph.tensors[x].quantization for x in (*graph.inputs, *graph.outputs)]
    wanted = [number for end in ends for number in (end.scale[0], end.zeroPoint[0])]
    assert kernel == 8 * has_kernels and said[:4] == [1, 5, 3, 10]
    assert list(np.float32(said[4:])) == wanted
    assert [n for x in report.inputs + report.outputs for n in (x.scale, x.zero_point)] == wanted


def test_our_header_is_replaced_and_the_users_own_is_not(path):
    source, header, model = path.with_name("net.cc"), path.with_name("net.h"), mlp()
    header.write_text(c_array.header("g_older"))
    keras_l0.export_tflite(model, path, c_array=source)
    assert "g_net_len" in header.read_text() and "arena" not in header.read_text()
    header.write_text("// Mine\n")
    assert "No header was written" in str(keras_l0.export_tflite(model, path, c_array=source))
    assert header.read_text() == "// Mine\n"


def test_the_c_files_may_not_take_the_models_place(tmp_path):
    with pytest.raises(ValueError, match="other files than `path`"):
        keras_l0.export_tflite(mlp(), tmp_path / "net.h", c_array=tmp_path / "net.cc")


@pytest.mark.parametrize(
    ("operator", "method"),
    [
        ("AVERAGE_POOL_2D", "AddAveragePool2D"),
        ("BATCH_MATMUL", "AddBatchMatMul"),
        ("BATCH_TO_SPACE_ND", "AddBatchToSpaceNd"),
        ("CUMSUM", "AddCumSum"),
        ("DEPTHWISE_CONV_2D", "AddDepthwiseConv2D"),
        ("L2_NORMALIZATION", "AddL2Normalization"),
        ("PADV2", "AddPadV2"),
        ("RELU6", "AddRelu6"),
        ("SELECT_V2", "AddSelectV2"),
    ],
)
def test_operators_have_the_resolvers_names(operator, method):
    assert operator in micro_operators.OPERATORS and c_array.resolver_method(operator) == method
