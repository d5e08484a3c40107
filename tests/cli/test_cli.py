import os
from pathlib import Path

import keras
import numpy as np
import pytest
from export.tools import run_micro
from helpers import X, Y, assert_close, mlp, run_code, run_python, run_tflite, zeros
from keras import layers

from keras_l0.cli import arguments
from keras_l0.export import output_kinds

MODEL = "mon modèle.keras"
CUSTOM = """
import keras
class Double(keras.Layer):
    def call(self, x):
        return 2 * x
"""


@pytest.fixture(autouse=True)
def model_and_data(folder):
    mlp(metrics=["mae"]).save(MODEL)
    np.savez("data.npz", x=X, y=Y)


def test_help_does_not_import_tensorflow():
    run_code(
        """
        import sys, pytest
        from keras_l0 import cli
        with pytest.raises(SystemExit):
            cli.main(["compress", "--help"])
        assert not {"tensorflow", "keras", "numpy"} & set(sys.modules)
        """
    )


def test_a_real_process_prints_its_result_and_nothing_else():
    arguments = ["-m", "keras_l0", "export", MODEL, "-o", "a b.tflite"]
    done = run_python(*arguments, cwd=".", TF_CPP_MIN_LOG_LEVEL="0")
    assert done.stdout.startswith("Tensor") and not done.stderr
    assert_close(run_tflite("a b.tflite", X), keras.saving.load_model(MODEL)(X))


@pytest.mark.parametrize("output", ["é p.keras", "é p.h5"])
def test_prune_report_and_go_on(result, output):
    assert result("prune", MODEL, "-o", output, "--sparsity", "0.75")["sparsity"] == 0.75
    assert zeros(keras.saving.load_model(output, compile=False)) == 210
    assert result("report", output, "--baseline", MODEL)["nonzero"] == 70
    assert result("curve", output, "--data", "data.npz", "--ratios", "1")["metric"] != "loss"


def test_compress_then_export(result):
    np.savez("raw.npz", x_train=X * 255, y_train=Y, x_test=X[:9] * 255, y_test=Y[:9])
    data = ["--data", "raw.npz", "--scale", "1/255"]
    found = result(
        "compress",
        MODEL,
        "-o",
        "s.keras",
        "--compression",
        "5",
        "--epochs",
        "2",
        "--teacher",
        MODEL,
        *data,
    )
    small = keras.saving.load_model("s.keras")
    assert sum(map(np.count_nonzero, small.get_weights())) == found["nonzero"] <= 304 / 5
    error = np.abs(small(X[:9]) - Y[:9]).mean()
    assert found["metrics"]["after"]["mae"] == pytest.approx(error, rel=1e-4)
    options = ["--target", "micro", "--quantize", "int8", "--c-array", "s.c"]
    assert result("export", "s.keras", "-o", "s.tflite", *options, *data)[
        "bytes"
    ] == os.path.getsize("s.tflite")
    assert_close(run_tflite("s.tflite", X), small(X), 0.05)
    assert "g_s_len" in Path("s.c").read_text()


def test_curve_compiles_a_bare_model_and_writes_its_files(result, refusal):
    model = keras.Sequential([keras.Input((10,)), layers.Dense(4)])
    model.save("bare.keras")
    np.savez("labels.npz", x=X.reshape(-1, 2, 5), y=Y.argmax(1))
    arguments = ["curve", "bare.keras", "--data", "labels.npz", "--ratios", "1,2", "4"]
    assert "--loss" in refusal(*arguments)
    loss = ["--loss", "sparse_categorical_crossentropy"]
    points = result(*arguments, *loss, "-o", "c.csv", "--plot", "c.png")["points"]
    expected = keras.losses.SparseCategoricalCrossentropy(True)(Y.argmax(1), model(X))
    assert points[0]["metrics"]["loss"] == pytest.approx(float(expected), rel=1e-4)
    assert len(Path("c.csv").read_text().splitlines()) == 4
    assert Path("c.png").read_bytes().startswith(b"\x89PNG")


def test_a_tensorflow_datasets_name(result, refusal, monkeypatch):
    import tensorflow as tf

    tfds = pytest.importorskip("tensorflow_datasets")
    splits = {"train": (X, Y), "test": (X[:9], Y[:9])}
    sets = {name: tf.data.Dataset.from_tensor_slices(pair) for name, pair in splits.items()}
    monkeypatch.setattr(tfds, "load", lambda *_, **__: sets)
    point = result("curve", MODEL, "--data", "mnist", "--ratios", "1")["points"][0]
    error = np.abs(keras.saving.load_model(MODEL)(X[:9]) - Y[:9]).mean()
    assert point["metrics"]["mae"] == pytest.approx(error, rel=1e-4)
    options = ["--data", "mnist", "--ratios", "1", "--epochs", "1"]
    del sets["test"]
    assert result("curve", MODEL, *options)["points"][0]["metrics"]["mae"] > 0
    sets["train"] = tf.data.Dataset.from_tensor_slices((np.append(X, X * np.nan, 0), [*Y, *Y]))
    assert "as data: its inputs hold NaN" in refusal("curve", MODEL, *options[:4])
    assert "no such set" in refusal("curve", MODEL, "--data", "mnsit", "--ratios", "1")


def test_bad_model_files_are_named(result, refusal):
    result("prune", MODEL, "-o", "older.h5", "--sparsity", "0.5")
    model = mlp()
    model.save("whole.h5")
    model.save_weights("w.weights.h5")
    Path("cut.keras").write_bytes(Path(MODEL).read_bytes()[:3000])
    Path("cut.h5").write_bytes(Path("whole.h5").read_bytes()[:3000])
    for name, cause in [
        ("gone.keras", "no such file"),
        ("cut.keras", "truncated"),
        ("cut.h5", "truncated"),
        ("w.weights.h5", "weights only"),
        ("data.npz", ".keras or .h5"),
    ]:
        message = refusal("prune", name, "-o", "older.h5", "--sparsity", "0.5")
        assert name in message and cause in message


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"images": X, "labels": Y}, "['images', 'labels']"),
        ({"x": X, "y": Y, "X_train": X}, "keys"),
        ({"x": X}, "keys"),
        ({"x": X[:, :9], "y": Y}, "shape (9,), and the model takes (10,)"),
        ({"x": X, "y": Y[:, 0]}, "each target has shape ()"),
        ({"x": X, "y": Y[:5]}, "64 inputs and 5 targets"),
        ({"x": X * np.nan, "y": Y}, "NaN"),
        ({"x": X.astype(object), "y": Y}, "pickled"),
    ],
)
def test_bad_data_is_named(refusal, arrays, cause):
    np.savez("bad.npz", **arrays)
    message = refusal("curve", MODEL, "--data", "bad.npz", "--ratios", "2", "-o", "c.csv")
    assert "bad.npz" in message and cause in message


def test_labels_are_checked_by_the_kind_of_loss_and_not_its_name(result, refusal):
    model = mlp()
    model.compile("adam", keras.losses.SparseCategoricalCrossentropy(True, 255, name="mine"))
    model.save(MODEL)
    arguments = ["curve", MODEL, "--data", "data.npz", "--ratios", "1"]
    np.savez("data.npz", x=X, y=[0, 1, 3, 255] * 16)
    assert result(*arguments)["points"][0]["metrics"]["loss"] > 0
    np.savez("data.npz", x=X, y=[0, 1, 4, 255] * 16)
    assert "labels run from 0 to 4" in refusal(*arguments)


def test_advice_is_spelled_as_options(refusal):
    assert "pass --sparsity 0.9" in refusal("prune", MODEL, "-o", "p.keras", "--sparsity", "90")


def test_an_input_is_never_an_output(refusal):
    os.symlink(MODEL, "link.keras")
    for output in (MODEL, f"./{MODEL}", "link.keras"):
        assert "also an input" in refusal("prune", MODEL, "-o", output, "--sparsity", "0.5")
    assert "also an input" in refusal("export", MODEL, "-o", "m.tflite", "--c-array", MODEL)


@pytest.mark.parametrize("name", ["custom.keras", "custom.h5"])
def test_a_custom_layer_needs_its_module(result, refusal, name):
    Path("mine.py").write_text(CUSTOM)
    exec(CUSTOM, members := {"__name__": "mine"})
    keras.Sequential([keras.Input((3,)), layers.Dense(2), members["Double"]()]).save(name)
    message = refusal("report", name)
    assert name in message and "'Double'" in message and "--import" in message
    assert (
        result("prune", name, "--import", "mine.py", "-o", "p.keras", "--sparsity", "0.5")[
            "nonzero"
        ]
        == 3
    )


@pytest.mark.parametrize("name", ["lambda.keras", "lambda.h5"])
def test_stored_code_runs_only_on_request(result, refusal, name):
    stored = layers.Lambda(lambda x: (open("ran", "w").close(), x)[1])
    keras.Sequential([keras.Input((3,)), layers.Dense(2), stored]).save(name)
    os.remove("ran")
    assert "--unsafe" in refusal("report", name)
    assert result("report", name, "--unsafe")["parameters"] == 8
    assert os.path.exists("ran")


@pytest.mark.parametrize(
    ("text", "count"),
    [("36k", 36_000), ("36kB", 36_000), ("36KiB", 36_864), ("1.1M", 1_100_000), ("2e3", 2000)],
)
def test_a_limit_takes_units(text, count):
    assert arguments.parse(["prune", "m", "-o", "o", "--max-bytes", text]).max_bytes == count


@pytest.mark.parametrize("text", ["36,5k", "36Kb", "0.5", "-1", "nan", "k", "1k --sparsity 0.5"])
def test_a_doubtful_limit_is_bad_usage(text):
    with pytest.raises(SystemExit, match="2"):
        arguments.parse(["prune", "m", "-o", "o", "--max-bytes", *text.split()])


def test_prune_and_curve_calibrate_on_the_data(result):
    report = result("prune", MODEL, "--data", "data.npz", "--sparsity", "0.5", "-o", "a.keras")
    assert report["calibration"]["held_out"] == 8 and report["sparsity"] == 0.5
    report = result("prune", MODEL, "--data", "data.npz", "--max-flops", "300", "-o", "b.keras")
    assert report["flops"] == 280 and report["calibration"]["fitted"] == 56
    assert keras.saving.load_model("b.keras").get_layer("hidden").units == 10
    curve = result("curve", MODEL, "--data", "data.npz", "--ratios", "2", "--calibrate")
    assert curve["label"] == "global, calibrated"


def test_an_option_with_no_effect_is_refused(refusal):
    cut = ("prune", MODEL, "--sparsity", "0.5", "-o", "a.keras")
    assert "--quantize describes" in refusal(*cut, "--quantize", "int8")
    assert "--multiple-of is for" in refusal(*cut, "--multiple-of", "8")
    train = ("compress", MODEL, "--data", "data.npz", "--compression", "2", "--epochs", "1")
    assert "--c-array is for a .tflite" in refusal(*train, "-o", "a.keras", "--c-array", "a.cc")


def test_one_command_from_a_model_to_a_device(result):
    x = np.random.default_rng(0).normal(size=(300, 64)).astype("float32")
    y = (x[:, 0] > 0).astype("int32")
    np.savez("data.npz", x_train=x[60:], y_train=y[60:], x_test=x[:60], y_test=y[:60])
    model = keras.Sequential([keras.Input((64,)), layers.Dense(96, "relu"), layers.Dense(2)])
    model.compile(keras.optimizers.Adam(0.01), keras.losses.SparseCategoricalCrossentropy(True))
    model.fit(x[60:], y[60:], verbose=0)
    model.save("old.h5")
    form = "--target micro --quantize int8 --sparse -o small.tflite --keras small.keras"
    command = f"compress old.h5 --data data.npz --max-bytes 4k --epochs 4 --batch-size 16 {form}"
    files = result(*command.split())["files"]
    before, after = files["before"], files["after"]
    assert 3680 <= after["bytes"] == Path("small.tflite").stat().st_size <= 4000 < before["bytes"]
    guesses = run_micro("small.tflite", x[:60]).argmax(-1)
    assert after["metrics"]["accuracy"] == pytest.approx(np.mean(guesses == y[:60]))
    assert (files["set"], after["runtime"], after["examples"]) == ("test", "TFLite Micro", 60)
    assert after["arena_bytes"] > 0 and after["milliseconds"] > 0
    assert after["flops"] == 2 * 66 * keras.saving.load_model("small.keras").layers[0].units


def test_a_json_model_and_its_weights(result, refusal):
    model = keras.Sequential([keras.Input((3,)), layers.Dense(2)])
    with open("net.json", "w") as file:
        file.write(model.to_json())
    model.save("best.h5")
    assert "--weights" in refusal("report", "net.json")
    assert result("report", "net.json", "--weights", "best.h5")["nonzero"] == 6
    os.rename("best.h5", "net.h5")
    assert "also an input" in refusal("prune", "net.json", "--sparsity", "0.5", "-o", "net.h5")


@pytest.mark.skipif(os.name != "posix", reason="It limits the size of files.")
def test_a_model_that_does_not_fit_on_the_disk():
    keras.Sequential([keras.Input((30,)), layers.Dense(40)]).save("in.keras")
    code = """
        import os, resource
        from keras_l0 import cli
        before = os.listdir()
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
        for name in ("out.h5", "out.keras"):
            print(cli.main(["prune", "in.keras", "--sparsity", "0.5", "-o", name]))
        print(os.listdir() == before)
    """
    assert run_code(code, cwd=".").split() == ["1", "1", "True"]


def test_export_knows_logits_by_the_saved_loss(result, monkeypatch):
    model = keras.Sequential([keras.Input((10,)), keras.layers.Dense(3)])
    model.compile("adam", keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    model.save("logits.keras")
    found, kinds_of = [], output_kinds.kinds_of
    monkeypatch.setattr(
        output_kinds, "kinds_of", lambda *x: found.append(kinds_of(*x)) or found[-1]
    )
    result("export", "logits.keras", "-o", "logits.tflite")
    assert {kind.name for kinds in found for kind in kinds.values()} == {"LOGITS"}
