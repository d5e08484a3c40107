"""Files that Keras 2 wrote, against what Keras 2 computes from them."""

from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
import tf_keras as old
from helpers import assert_close, run_code
from tf_keras import layers

import keras_l0

ACTIVATIONS = [None, "relu", "tanh", "swish", "hard_sigmoid", "gelu", "elu"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    old.utils.set_random_seed(0)


def chooser(seed):
    random = np.random.default_rng(seed)
    return lambda *options: options[random.integers(len(options))]


def shuffled(steps, seed):
    return [steps[i] for i in np.random.default_rng(seed).permutation(len(steps))]


def convolutional(seed):
    pick = chooser(seed)

    def usual():
        return {"padding": "same", "activation": pick(*ACTIVATIONS), "use_bias": pick(True, False)}

    steps = [
        layers.Conv2D(pick(3, 4), pick(1, 3, (2, 3)), dilation_rate=pick(1, 2), **usual()),
        layers.DepthwiseConv2D(3, pick(1, 2), depth_multiplier=pick(1, 2), **usual()),
        layers.SeparableConv2D(4, pick(2, 3), depth_multiplier=pick(1, 2), **usual()),
        layers.Conv2DTranspose(3, pick(2, 3), pick(1, 2), **usual()),
        layers.BatchNormalization(scale=pick(True, False), trainable=pick(True, False)),
        pick(layers.LeakyReLU(0.1), layers.ReLU(6.0), layers.PReLU(shared_axes=[1, 2])),
        pick(layers.MaxPooling2D(), layers.AveragePooling2D(), layers.ZeroPadding2D(((0, 1), 1))),
        pick(layers.Activation("hard_sigmoid"), layers.ThresholdedReLU(0.1), layers.Dropout(0.3)),
    ]
    steps = shuffled(steps, seed)
    base = old.Sequential(steps[:4])
    base.trainable = pick(True, False)  # This changes the order of its weights in the file.
    return old.Sequential([old.Input((8, 8, 2)), base, *steps[4:], layers.Flatten()])


def recurrent(seed):
    pick = chooser(seed)

    def gated():
        return {
            "recurrent_activation": pick("sigmoid", "hard_sigmoid"),
            "implementation": pick(1, 2),
            "return_sequences": True,
        }

    steps = [
        layers.LSTM(3, go_backwards=pick(True, False), **gated()),
        layers.Bidirectional(
            layers.GRU(2, reset_after=pick(True, False), **gated()), pick("concat", "sum")
        ),
        layers.SimpleRNN(3, pick("tanh", "relu"), return_sequences=True),
        layers.TimeDistributed(layers.Dense(3, pick(*ACTIVATIONS))),
    ]
    x = words = old.Input((5,), dtype="int32")
    for step in [layers.Embedding(4, 3, mask_zero=seed == 1), *shuffled(steps, seed)]:
        x = step(x)
    _, *states = layers.LSTM(2, return_state=True)(x)
    return old.Model(words, layers.LSTM(2)(x, initial_state=states))


def arithmetic(seed):
    steps = [
        lambda x, y: x / 127.5 - 1 + y,
        lambda x, y: 2 - x * tf.sigmoid(y),
        lambda x, y: x * tf.nn.relu6(x + 3) / 6,
        lambda x, y: tf.concat([x[:, :, 2:], y[:, ::-1, :2]], -1),
        lambda x, y: x - tf.reduce_mean(y, axis=1, keepdims=True),
        lambda x, y: tf.reshape(tf.transpose(x, [0, 2, 1]), [tf.shape(x)[0], 3, 4]),
        lambda x, y: tf.nn.softmax(tf.matmul(x, y, transpose_b=True)) @ x,
        lambda x, y: tf.where(y > 0, x, tf.clip_by_value(y, -0.5, 0.5)),
        lambda x, y: tf.add_n(tf.split(tf.tile(x, [1, 1, 2]), 2, axis=-1)) * [1.0, 2, 3, 4],
        lambda x, y: tf.pad(tf.math.l2_normalize(x, -1), [[0, 0], [1, 0], [0, 0]])[:, :3],
        lambda x, y: tf.stack(tf.unstack(tf.maximum(x, y) ** 2, axis=1)[::-1], 1),
    ]
    x, y = inputs = [old.Input((3, 4)), old.Input((3, 4))]
    shared = layers.Dense(4, "tanh")
    for step in shuffled(steps, seed):
        x, y = shared(step(x, y)), x
    return old.Model(inputs, [x, y])


def with_random_weights(model):
    random = np.random.default_rng(0)
    for weight in model.weights:
        weight.assign(random.uniform(0.5 if "variance" in weight.name else -1, 1, weight.shape))
    return model


def assert_same_outputs(new, model):
    random = np.random.default_rng(1)
    x = [
        random.uniform(-2 if spec.dtype.is_floating else 0, 3, (4, *spec.shape[1:]))
        for spec in model.inputs
    ]
    x = [tf.cast(array, spec.dtype) for array, spec in zip(x, model.inputs, strict=True)]
    x = x[0] if len(x) == 1 else x
    assert isinstance(new, keras.Model)
    assert_close(new(x), model(x))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [convolutional, recurrent, arithmetic])
def test_a_random_model_gives_the_same_outputs_and_can_be_saved_again(make, seed):
    if (make, seed) == (arithmetic, 2) and keras.__version__.startswith("3.10."):
        pytest.skip("This model leaves an input unused, which that Keras refuses.")
    model, name = with_random_weights(make(seed)), "old.keras" if seed == 2 else "old.h5"
    model.save(name)
    new = keras_l0.load_model(name)
    assert_same_outputs(new, model)
    assert len(new.trainable_weights) == len(model.trainable_weights)
    if seed == 1:
        new.save("new.keras")
        assert_same_outputs(keras.saving.load_model("new.keras"), model)


def test_a_mask_passes_through_a_stack_of_recurrent_layers():
    stack = [layers.SimpleRNN(2, return_sequences=True), layers.Dropout(0.5), layers.SimpleRNN(2)]
    start = [old.Input((5,), dtype="int32"), layers.Embedding(3, 2, mask_zero=True)]
    model = with_random_weights(old.Sequential([*start, *stack]))
    model.save("old.h5")
    keras_l0.shrink(keras_l0.load_model("old.h5")).save("new.keras")
    assert_same_outputs(keras.saving.load_model("new.keras"), model)


@pytest.mark.parametrize("step", [layers.Dense(4), layers.Rescaling(2), tf.tanh, tf.square])
def test_a_mask_goes_as_far_as_it_did(step):
    words = old.Input((5,), dtype="int32")
    x = step(layers.Embedding(3, 4, mask_zero=True)(words))
    x = layers.Add()([x, layers.MultiHeadAttention(2, 2)(x, x)])
    if not keras.__version__.startswith("3.10."):  # Its `Attention` fails on any mask.
        x = layers.Add()([x, layers.Attention()([x, x])])
    model = with_random_weights(old.Model(words, layers.GlobalAveragePooling1D()(x)))
    model.save("old.h5")
    keras_l0.load_model("old.h5").save("new.keras")
    assert_same_outputs(keras.saving.load_model("new.keras"), model)


def small():
    x = old.Input((4, 4, 2))
    y = layers.BatchNormalization()(layers.DepthwiseConv2D(3)(x[..., ::-1] / 2 - 1))
    return with_random_weights(old.Model(x, layers.Dense(3, "softmax")(layers.Flatten()(y))))


def test_an_h5_file_needs_no_tf_keras():
    model, x = small(), np.ones((1, 4, 4, 2))
    model.save("old.h5")
    code = """
        import sys
        sys.modules["tf_keras"] = None
        import numpy as np, keras_l0
        np.save("y.npy", keras_l0.load_model("old.h5")(np.ones((1, 4, 4, 2))))
        """
    run_code(code, cwd=".")
    assert_close(np.load("y.npy"), model(x))


def test_a_saved_model_opens_only_on_request(monkeypatch):
    model = small()
    model.compile("sgd", "categorical_crossentropy")
    model.save("folder")
    with monkeypatch.context() as patch:
        patch.delattr(old.models, "load_model")
        with pytest.raises(ValueError, match=r"can run any code.*safe_mode=False"):
            keras_l0.load_model("folder")
    new = keras_l0.load_model("folder", safe_mode=False)
    assert_same_outputs(new, model)
    assert isinstance(new.optimizer, keras.optimizers.SGD)


@pytest.mark.parametrize(
    ("name", "optimizer", "loss", "metrics"),
    [
        ("old.h5", lambda: old.optimizers.legacy.SGD(0.1, decay=0.5), "mse", lambda: ["mae"]),
        (
            "old.h5",
            lambda: old.optimizers.RMSprop(old.optimizers.schedules.ExponentialDecay(0.1, 1, 0.5)),
            old.losses.CategoricalCrossentropy(label_smoothing=0.2),
            lambda: ["accuracy", old.metrics.TopKCategoricalAccuracy(2)],
        ),
        ("old.keras", lambda: old.optimizers.Adam(0.05), "kld", lambda: [old.metrics.AUC(20)]),
    ],
)
def test_training_goes_on_as_it_was_compiled(name, optimizer, loss, metrics):
    dense = layers.Dense(3, "softmax", kernel_regularizer=old.regularizers.L2(0.1))
    model = old.Sequential([old.Input((4,)), dense])
    model.compile(optimizer(), loss, metrics(), run_eagerly=True)
    model.save(name)
    new = keras_l0.load_model(name)
    x, y = np.random.normal(size=(9, 4)), np.eye(3)[np.arange(9) % 3]
    wanted, found = (m.fit(x, y, epochs=3, verbose=0).history for m in (model, new))
    assert_close(found.pop("loss"), wanted.pop("loss"), 1e-3)
    assert_close(sorted(found.values()), sorted(wanted.values()), 1e-3)


def test_each_output_keeps_its_loss_weight_and_metrics():
    x = old.Input((4,))
    model = old.Model(x, [layers.Dense(1, name="b")(x), layers.Dense(1, name="a")(x)])
    model.compile("sgd", {"a": "mse", "b": "mae"}, {"a": ["mae"]}, {"a": 3.0}, run_eagerly=True)
    model.save("old.h5")
    data = np.random.normal(size=(8, 4)), [np.zeros((8, 1)), np.ones((8, 1))]
    wanted = model.evaluate(*data, verbose=0, return_dict=True)
    found = keras_l0.load_model("old.h5").evaluate(*data, verbose=0, return_dict=True)
    assert found["loss"] == pytest.approx(wanted["loss"], rel=1e-5)
    assert found["a_mae"] == pytest.approx(wanted["a_mae"], rel=1e-5)


def test_an_unknown_loss_leaves_the_model_uncompiled():
    def dice(y_true, y_pred):  # Keras 3 has another loss of this name.
        return y_true * y_pred

    model = small()
    model.compile("adam", dice)
    model.save("old.h5")
    with pytest.warns(UserWarning, match="uncompiled.*'dice'"):
        assert not keras_l0.load_model("old.h5").compiled
    assert keras_l0.load_model("old.h5", custom_objects={"dice": dice}).loss is dice


def test_a_custom_layer_is_given_as_a_keras_3_class():
    def gain(library):
        class Gain(library.layers.Layer):
            def build(self, shape):
                self.gain = self.add_weight(name="gain", shape=(shape[-1],))

            def call(self, x):
                return x * self.gain

        return Gain

    model = with_random_weights(old.Sequential([old.Input((3,)), gain(old)()]))
    model.save("old.h5")
    with pytest.raises(ValueError, match=r"'Gain'.*custom_objects"):
        keras_l0.load_model("old.h5")
    with pytest.raises(ValueError, match="derives from tf_keras"):
        keras_l0.load_model("old.h5", custom_objects={"Gain": gain(old)})
    assert_same_outputs(keras_l0.load_model("old.h5", custom_objects={"Gain": gain(keras)}), model)


def test_a_lambda_layer_is_trusted_or_replaced():
    stored = layers.Lambda(lambda x: (open("ran", "w").close(), tf.square(x))[1], name="square")
    model = old.Sequential([old.Input((3,)), layers.Dense(2), stored])
    model.save("old.h5")
    Path("ran").unlink()
    with pytest.raises(ValueError, match="safe_mode=False"):
        keras_l0.load_model("old.h5")
    replaced = keras_l0.load_model("old.h5", custom_objects={"square": keras.ops.square})
    assert not Path("ran").exists()
    assert_same_outputs(replaced, model)
    assert_same_outputs(keras_l0.load_model("old.h5", safe_mode=False), model)


@pytest.mark.parametrize(
    ("step", "cause"),
    [(tf.math.lgamma, "tf.math.lgamma has no"), (layers.LocallyConnected1D(2, 2), "Keras 3 lacks")],
)
def test_a_part_with_no_equivalent_is_named(step, cause):
    x = old.Input((4, 2))
    old.Model(x, step(x)).save("old.h5")
    with pytest.raises(ValueError, match=cause):
        keras_l0.load_model("old.h5")
