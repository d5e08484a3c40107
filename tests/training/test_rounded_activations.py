"""`compress` trains against int8's rounding where export alone cannot mend a model."""

import keras
import numpy as np
import pytest
import zoo
from c import runs
from export.tools import run_file
from helpers import Killed, assert_weights_equal, flat, kill_at
from keras import layers

import keras_l0
from keras_l0 import Budget
from keras_l0.model import splicing
from keras_l0.model.range_layer import Int8Range
from keras_l0.training import activation_ranges

FORM = {"target": "micro", "quantize": "int8", "int8_io": True}
ROOMY = Budget(bytes=50_000, **FORM)
pytestmark = pytest.mark.filterwarnings("ignore:.*within the budget as it is")

# The class is in two quiet columns. A third is loud in one example of five.
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(1024, 3)).astype("float32")
Y = (X[:, 0] > X[:, 1]).astype("int32")
X[:, 2] *= np.where(RANDOM.random(len(X)) < 0.2, 1000, 1)


@pytest.fixture(scope="module")
def model():
    keras.utils.set_random_seed(0)
    stack = [layers.BatchNormalization(momentum=0.8), layers.Dense(8, "tanh"), layers.Dense(2)]
    model = keras.Sequential([keras.Input((3,)), *stack])
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(keras.optimizers.Adam(1e-2), loss, metrics=["accuracy"])
    model.fit(X, Y, 64, epochs=5, verbose=0)
    return model


def compress(model, x=X, **options):
    options = {"budget": ROOMY, "epochs": 4, "batch_size": 64, "verbose": 0} | options
    return keras_l0.compress(model, x, Y, **options)


def ranges(model):
    return [layer for layer in model.layers if isinstance(layer, Int8Range)]


@pytest.mark.fast
def test_a_model_that_int8_ruins_is_trained_for_it(model, tmp_path):
    path, before = tmp_path / "m.tflite", model.get_weights()
    with pytest.warns(UserWarning, match="The file's output"):
        keras_l0.export_tflite(model, path, samples=X, tolerance=1, **FORM)
    assert np.mean(run_file(path, X).argmax(-1) == Y) < 0.6

    compress(model).save(tmp_path / "small.keras")
    assert_weights_equal(model, before)
    small = keras_l0.load_model(tmp_path / "small.keras")
    report = keras_l0.export_tflite(small, path, samples=X, **FORM)
    assert np.mean(run_file(path, X).argmax(-1) == Y) > 0.93
    low, high = map(float, (first := ranges(small)[0]).bounds())
    assert high != pytest.approx(first.high, rel=0.01)
    assert report.inputs[0].scale == pytest.approx((high - low) / 255, rel=1e-4)
    assert not {"MINIMUM", "MAXIMUM"} & set(report.operators)


def test_the_c_of_such_a_model_is_within_its_budget_and_right(model, tmp_path):
    runs.need("unicorn", "arm-none-eabi-gcc", "tflite_micro")
    budget = Budget(bytes=5_000, target="c", cpu="cortex-m4")
    small = compress(model, budget=budget, round_activations=True, epochs=2)
    path = tmp_path / "m.tflite"
    report = keras_l0.export_c(small, tmp_path / "m.c", samples=X, cpu="cortex-m4", tflite=path)
    assert ranges(small) and report.is_exact and report.flash_bytes <= 5_000
    assert np.mean(run_file(path, X).argmax(-1) == Y) > 0.93


def test_no_layer_is_added_if_int8_is_good_or_the_user_says_so(model):
    assert not ranges(compress(model, epochs=1, round_activations=False))
    assert not ranges(compress(model, X.clip(-3, 3), epochs=1))


def test_a_resumed_run_has_the_same_ranges(model, tmp_path):
    def run(*callbacks):
        saving = keras.callbacks.BackupAndRestore(str(tmp_path))
        return compress(model, callbacks=[*callbacks, saving], shuffle=False)

    whole = run()
    with pytest.raises(Killed):
        run(kill_at(2))
    np.testing.assert_allclose(flat(resumed := run()), flat(whole), atol=1e-6)
    assert [x.high for x in ranges(resumed)] == [x.high for x in ranges(whole)] != []


def test_a_request_that_could_do_nothing_is_refused(model):
    with pytest.raises(ValueError, match="needs a `budget`"):
        compress(model, budget=None, compression=2, round_activations=True)
    with pytest.raises(ValueError, match="True, False or None"):
        compress(model, round_activations="yes")
    new = keras.Sequential([keras.Input((3,)), layers.Dense(2)])
    new.compile("adam", "mse")
    with pytest.raises(ValueError, match="Fit it first"):
        compress(new, round_activations=True)


def test_places_are_the_tensors_of_an_int8_file_in_nested_models_too():
    inner = [layers.Dense(4, name="a"), layers.BatchNormalization(), layers.ReLU(name="relu")]
    inner = keras.Sequential([keras.Input((3,)), *inner, layers.Dense(4)], name="inner")
    values, ids = keras.Input((3,), name="values"), keras.Input((), dtype="int32", name="ids")
    total = layers.Add(name="sum")([inner(values), layers.Embedding(5, 4, name="table")(ids)])
    model = keras.Model({"values": values, "ids": ids}, {"out": layers.Dense(2)(total)})
    seen = []
    splicing.spliced(model, lambda place, x: seen.append(x._keras_history.operation.name))
    assert sorted(seen) == ["inner", "relu", "sum", "table", "values"]

    batch = {"values": X[:8, :1].repeat(3, 1), "ids": np.arange(8) % 5}
    wide = activation_ranges.applied(model, [(-100.0, 100.0)] * 5)
    np.testing.assert_allclose(wide(batch)["out"], model(batch)["out"], rtol=1e-6)
    assert len(ranges(wide)) == 4 and len(ranges(wide.get_layer("inner"))) == 1
    assert keras_l0.prune_neurons(wide, 0.5).get_layer("inner").get_layer("a").units == 2


@pytest.mark.parametrize("policy", ["float32", "mixed_float16"])
def test_a_range_clips_and_rounds_only_in_training(policy):
    layer, x = Int8Range(-5.0, 250.0, dtype=policy), np.float32([[-9, 0.25, 7.75, 300]])
    assert np.asarray(layer(x)).tolist() == [[-5, 0.25, 7.75, 250]]
    assert np.asarray(layer(x, training=True)).tolist() == [[-5, 0, 8, 250]]


@pytest.mark.parametrize("name", zoo.MODELS)
def test_wide_ranges_change_no_model_and_a_subclass_is_refused(name):
    model, x = zoo.MODELS[name]()
    if not splicing.can_splice(model):
        with pytest.raises(ValueError, match="subclass"):
            compress(model, x, round_activations=True)
        return
    wide = activation_ranges.applied(model, [(-1e4, 1e4)] * 50)
    np.testing.assert_allclose(wide(x), model(x), rtol=1e-5, atol=1e-6)
    assert {id(x) for x in model.weights} <= {id(x) for x in wide.weights}
