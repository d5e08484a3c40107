"""Nothing that writes a file replaces work that it did not write."""

import codecs
from pathlib import Path

import pytest
from helpers import X, Y, folder_contents, mlp

import keras_l0
from keras_l0.export import export_c, export_tflite

ARRAY, NETWORK = (
    "// A TFLite model, written by keras_l0.",
    "/* A neural network in C99, written by keras_l0. */",
)
"""The first lines of the sources of earlier releases."""


def as_tflite(path="m.tflite", **options):
    return keras_l0.export_tflite(mlp(), path, **options)


def as_c(path="net.c", **options):
    return keras_l0.export_c(mlp(), path, samples=X, tolerance=1, **options)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "text", "export"),
    [
        ("m.keras", "PK", lambda: as_tflite("m.keras")),
        ("m.tflite", "Notes", as_tflite),
        ("config.h", "#define MINE", lambda: as_tflite(c_array="config.h")),
        ("main.cc", "int main() {}", lambda: as_tflite(c_array="main.cc")),
        ("net.c", NETWORK, lambda: as_tflite(c_array="net.c")),
        ("net.c", "int main() {}", as_c),
        ("net.c", " " * 5000 + "int main() {}", as_c),
        ("net.c", ARRAY, as_c),
        ("net.h", ARRAY, as_c),
        ("m.keras", "PK", lambda: as_c(tflite="m.keras")),
    ],
    ids=range(10),
)
def test_export_refuses_before_it_converts(monkeypatch, name, text, export):
    monkeypatch.delattr(export_c, "build")
    monkeypatch.delattr(export_tflite, "build")
    Path(name).write_text(text)
    with pytest.raises(FileExistsError, match=f"'{name}'.*another name"):
        export()
    assert folder_contents() == {Path(name): text.encode()}


def test_empty_files_and_our_own_are_replaced():
    Path("m.bin").touch()
    Path("data.cc").write_bytes(codecs.BOM_UTF8 + f"{ARRAY}\r\nold".encode())
    Path("data.h").write_text("\n")
    as_tflite("m.bin", c_array="data.cc")
    assert "g_data_len =" in Path("data.cc").read_text() and "g_data" in Path("data.h").read_text()
    for name in ("net.c", "net.h"):
        Path(name).write_text(f"{NETWORK}\nold")
    before = Path("m.bin").read_bytes()
    as_c(tflite="m.bin")
    assert all("net_run" in Path(name).read_text() for name in ("net.c", "net.h"))
    assert Path("m.bin").read_bytes() != before


def test_export_tflite_takes_no_path():
    with pytest.raises(ValueError, match="must be a Keras model"):
        keras_l0.export_tflite("in.tflite", "out.tflite")


def test_a_curve_does_not_replace_a_table_of_data():
    Path("data.csv").write_text("ratio,label\n1,2\n")
    curve = keras_l0.compression_curve(mlp(), X, Y, ratios=[1], verbose=False)
    with pytest.raises(FileExistsError, match="not a saved curve"):
        curve.save("data.csv")
    assert Path("data.csv").read_text() == "ratio,label\n1,2\n"
