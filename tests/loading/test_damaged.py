"""A file that cannot be opened gets a short message with the cause, and never a guess."""

import json
import zipfile
from pathlib import Path

import h5py
import keras
import numpy as np
import pytest
import tf_keras as old
from helpers import X, assert_close, mlp

import keras_l0

KERNEL = "model_weights/hidden/hidden/kernel:0"
NAMES = ["2.h5", "2.keras", "3.h5", "3.keras"]


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """The bytes of a file of each Keras and format, with the model's outputs."""
    folder = tmp_path_factory.mktemp("originals")
    stack = [old.Input((10,)), old.layers.Dense(20, name="hidden"), old.layers.Dense(4)]
    models = {"2": old.Sequential(stack), "3": mlp()}
    for name in NAMES:
        models[name[0]].save(folder / name)
    return {name: ((folder / name).read_bytes(), models[name[0]](X)) for name in NAMES}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, originals):
    monkeypatch.chdir(tmp_path)
    for name, (content, _) in originals.items():
        Path(name).write_bytes(content)


def refusal(name):
    with pytest.raises(ValueError, match=f"^Cannot open '{name}': ") as caught:
        keras_l0.load_model(name)
    message = str(caught.value)
    assert len(message) < 400 and "\n" not in message
    return message


def edit_hidden_layer(name, **changes):
    def edited(text):
        config = json.loads(text)
        layer = config["config"]["layers"][1]
        layer |= {key: changes.pop(key) for key in ("class_name", "module") if key in changes}
        layer["config"] |= changes
        return json.dumps(config)

    if name.endswith(".h5"):
        with h5py.File(name, "r+") as file:
            file.attrs["model_config"] = edited(file.attrs["model_config"])
        return
    with zipfile.ZipFile(name) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(name, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, edited(content) if member == "config.json" else content)


@pytest.mark.parametrize("name", NAMES)
def test_the_content_decides_and_not_the_name(name, originals):
    Path(name).rename("model.bin")
    assert_close(keras_l0.load_model("model.bin")(X), originals[name][1])


@pytest.mark.parametrize("name", NAMES)
def test_a_truncated_file(name):
    content = Path(name).read_bytes()
    for share in (0.01, 0.5, 0.99):
        Path(name).write_bytes(content[: int(share * len(content))])
        assert "damaged" in refusal(name)


@pytest.mark.parametrize("name", ["2.keras", "3.keras"])
def test_a_changed_byte_among_the_weights(name):
    content = bytearray(Path(name).read_bytes())
    content[len(content) * 3 // 4] ^= 1
    Path(name).write_bytes(content)
    assert "checksum" in refusal(name)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"units": 21}, "shape|do not match"),
        ({"units": 10**12}, "GB of weights"),
        ({"class_name": "Mine"}, "'Mine'"),
        ({"activation": "mine"}, "mine"),
        ({"depth": 3}, "depth"),
    ],
)
def test_a_config_that_does_not_fit(name, changes, cause):
    edit_hidden_layer(name, **changes)
    assert any(part in refusal(name) for part in cause.split("|"))


@pytest.mark.parametrize("name", ["3.h5", "3.keras"])
def test_a_later_keras_may_record_settings_that_are_not_in_use(name, originals, monkeypatch):
    monkeypatch.setattr(keras, "version", lambda: "3.0.0")
    edit_hidden_layer(name, depth=None, twisted=False)
    assert_close(keras_l0.load_model(name)(X), originals[name][1])
    edit_hidden_layer(name, twisted=True)
    assert "twisted" in refusal(name)


@pytest.mark.parametrize("name", NAMES)
def test_a_module_that_the_file_names_is_not_imported(name, monkeypatch):
    Path("planted.py").write_text("open('ran', 'w').close()")
    monkeypatch.syspath_prepend(".")
    edit_hidden_layer(name, module="planted", class_name="Mine")
    assert "Mine" in refusal(name)
    assert not Path("ran").exists()


def half_written(file):
    file.create_dataset(KERNEL, (10, 20), "f4", chunks=(5, 20))[:5] = 1


@pytest.mark.parametrize(
    ("stand_in", "cause"),
    [
        (lambda file: None, "damaged"),
        (lambda file: file.create_dataset(KERNEL, (10, 20), "f4"), "never written"),
        (half_written, "never written in full"),
        (lambda file: file.create_dataset(KERNEL, (10**7, 10**6), "f4"), "GB of weights"),
        (lambda file: file.create_dataset(KERNEL, data=np.ones((20, 10))), "shape (20, 10)"),
        (lambda file: file.update({KERNEL: h5py.ExternalLink("3.h5", "/")}), "points elsewhere"),
    ],
)
def test_a_kernel_that_is_not_there(stand_in, cause):
    with h5py.File("2.h5", "r+") as file:
        del file[KERNEL]
        stand_in(file)
    assert cause in refusal("2.h5")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"<!DOCTYPE html><html>", "web page"),
        (b"\x1c\0\0\0TFL3", "TFLite file"),
    ],
)
def test_another_kind_of_file(content, cause):
    Path("model.h5").write_bytes(content)
    assert cause in refusal("model.h5")
