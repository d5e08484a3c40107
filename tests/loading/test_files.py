"""Files as people have them: from Keras 2.13, in two parts, with Lambda layers, from Keras 1."""

import io
import json
import re
import zipfile
from pathlib import Path

import h5py
import keras
import numpy as np
import pytest
import tf_keras as old
from helpers import X, assert_close

import keras_l0

BOTH = pytest.mark.parametrize("library", [old, keras], ids=["keras2", "keras3"])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def square_layers(library):
    """Every kernel has one shape, so only the outputs show which went where."""
    dense = library.layers.Dense
    inner = library.Sequential([library.Input((10,)), dense(10, "tanh"), dense(10)])
    return library.Sequential([library.Input((10,)), dense(10), inner, dense(10), dense(10)])


@pytest.mark.parametrize("separator", ["/", "\\"])
def test_keras_2_13_counts_each_layer_twice(separator):
    model = square_layers(old)
    model.save("new.keras")

    def as_2_13(path):
        path = re.sub(r"dense_(\d)", lambda found: f"dense_{2 * int(found[1])}", path)
        folder, _, name = path.replace("layers", "_layer_checkpoint_dependencies").rpartition("/v")
        return f"{folder.replace('/', separator)}/v{name}"

    with zipfile.ZipFile("new.keras") as source, zipfile.ZipFile("old.keras", "w") as target:
        given, paths = h5py.File(io.BytesIO(source.read("model.weights.h5"))), []
        given.visit(paths.append)
        with h5py.File(buffer := io.BytesIO(), "w") as file:
            for path in (x for x in paths if isinstance(given[x], h5py.Dataset)):
                file[as_2_13(path)] = given[path][()]
        target.writestr("model.weights.h5", buffer.getvalue())
        target.writestr("config.json", source.read("config.json"))
        target.writestr("metadata.json", '{"keras_version": "2.13.1"}')
    assert_close(keras_l0.load_model("old.keras")(X), model(X))


@pytest.mark.parametrize(
    ("library", "layers", "weights"),
    [
        (old, "fer.json", "fer.hdf5"),
        (old, "model_architecture.json", "weights.h5"),
        (old, "fer.json", "fer.weights.h5"),
        (keras, "fer.json", "fer.weights.h5"),
    ],
)
def test_json_with_its_weights_beside_it(library, layers, weights):
    model = square_layers(library)
    Path(layers).write_text(square_layers(library).to_json())  # Its layers have other numbers.
    model.save_weights("scratch.weights.h5" if ".weights" in weights else "scratch.h5")
    next(Path().glob("scratch.*")).rename(weights)
    square_layers(library).save("other.h5")
    assert_close(keras_l0.load_model(layers)(X), model(X))


@BOTH
def test_weights_that_are_in_doubt_have_to_be_named(library):
    model = square_layers(library)
    Path("net.json").write_text(model.to_json(), "utf-16")
    with pytest.raises(ValueError, match=r"no weights lie beside it.*`weights`"):
        keras_l0.load_model("net.json")
    model.save("epoch-9.h5")
    with pytest.raises(ValueError, match=r"may be in 'epoch-9\.h5'"):
        keras_l0.load_model("net.json")
    assert_close(keras_l0.load_model("net.json", weights="epoch-9.h5")(X), model(X))
    model.layers[1].save("part.h5")
    with pytest.raises(ValueError, match="layers"):
        keras_l0.load_model("net.json", weights="part.h5")
    with pytest.raises(ValueError, match="no use for `weights`"):
        keras_l0.load_model("epoch-9.h5", weights="part.h5")


@BOTH
@pytest.mark.parametrize("name", ["m.h5", "m.keras"])
def test_each_lambda_is_named_and_can_be_replaced(library, name):
    first = library.layers.Lambda(lambda x: x * 2, lambda shape: shape, name="lambda")
    second = library.layers.Lambda(lambda x: x - 1, name="shift")
    model = library.Sequential([library.Input((10,)), first, library.layers.Dense(2), second])
    model.save(name)
    with pytest.raises(ValueError, match=r"layers 'lambda', 'shift'.*`custom_objects`.*'lambda_'"):
        keras_l0.load_model(name)
    given = {"lambda_": lambda x: x * 2}
    with pytest.raises(ValueError, match="layer 'shift', which"):
        keras_l0.load_model(name, custom_objects=given)
    loaded = keras_l0.load_model(name, custom_objects=given | {"shift": lambda x: x + 5})
    assert_close(loaded(X), model(X) + 6)


def test_keras_1_is_known_by_its_settings():
    dense = {"class_name": "Dense", "config": {"output_dim": 2, "init": "he", "W_regularizer": 0}}
    Path("m.json").write_text(json.dumps({"class_name": "Sequential", "config": [dense]}))
    with pytest.raises(ValueError, match=r"Keras 1.*keras==2\.2\.4"):
        keras_l0.load_model("m.json")


@BOTH
def test_weights_that_the_file_lacks_are_never_allocated(library, monkeypatch):
    x = library.Input((3, 4))
    model = library.Model(x, library.layers.MultiHeadAttention(2, 7)(x, x))
    model.save("m.h5")
    with h5py.File("m.h5", "r+") as file:
        text = file.attrs["model_config"]
        file.attrs["model_config"] = text.replace('"key_dim": 7', '"key_dim": 7000000')
    sizes, add_weight = [0], keras.Layer.add_weight

    def noted(*args, **kwargs):
        sizes.append(np.prod(kwargs["shape"]))
        return add_weight(*args, **kwargs)

    monkeypatch.setattr(keras.Layer, "add_weight", noted)
    with pytest.raises(ValueError, match=f"56,000,000 numbers.* holds {model.count_params()}"):
        keras_l0.load_model("m.h5")
    assert max(sizes) < 1000 and keras.Layer.add_weight is noted
