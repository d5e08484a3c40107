import keras
import numpy as np
import pytest
import tensorflow as tf
import zoo
from helpers import Spy, assert_close, assert_weights_equal, reloaded, run_code
from keras import layers as L
from zoo import ROWS, TARGETS, stack

import keras_l0
from keras_l0.model import copying, internals


def copy_of(model):
    return copying.Copier().copy(model)


@pytest.mark.parametrize("name", zoo.MODELS)
def test_a_copy_is_the_same_model_and_shares_nothing(name):
    model, x = zoo.MODELS[name]()
    wanted, copier = model(x), copying.Copier()
    copy = copier.copy(model)
    assert [type(y) for y in internals.walk(copy)] == [type(y) for y in internals.walk(model)]
    assert [(id(old), id(new)) for old, new in copier.pairs] == [
        (id(old), id(new)) for old, new in zip(model.weights, copy.weights, strict=True)
    ]
    assert not {*map(id, copy.variables)} & {*map(id, model.variables)}
    assert not copy.compiled
    for weight in model.trainable_weights:
        weight.assign(np.full(weight.shape, np.nan))
    np.testing.assert_array_equal(copy(x), wanted)


@pytest.mark.parametrize("make", [zoo.added_loss, zoo.subclass, zoo.functional_subclass])
def test_a_copy_trains_as_the_original_does_and_saves(make, tmp_path):
    model, x = make()
    before, copy = model.get_weights(), copying.trainable_copy(model)
    loss = copy.train_on_batch(x, TARGETS)
    assert_weights_equal(model, before)
    assert model.train_on_batch(x, TARGETS) == pytest.approx(loss)
    assert_close(copy.get_weights(), model.get_weights())
    assert_close(reloaded(copy, tmp_path)(x), model(x))


def test_a_checkpoint_of_the_original_restores_into_the_copy(tmp_path):
    model, x = zoo.functional_subclass()
    copy = copy_of(model)
    for weight in copy.weights:
        weight.assign(np.ones(weight.shape))
    path = tf.train.Checkpoint(model=model).write(str(tmp_path / "checkpoint"))
    tf.train.Checkpoint(model=copy).read(path).expect_partial()
    assert_close(copy(x), model(x))


def test_text_layers_keep_their_vocabulary_and_weights():
    texts = tf.constant(["a word", "the other word", "a"])
    words = L.TextVectorization(output_mode="tf_idf")
    words.adapt(texts)
    model = keras.Sequential([keras.Input((), dtype="string"), words, L.Dense(2)])
    np.testing.assert_array_equal(keras_l0.strip(model)(texts), model(texts))


def test_what_was_set_on_variables_survives_and_masks_do_not():
    model = stack(ROWS, *zoo.head())
    kernel, bias = model.layers[0].weights
    kernel.constraint = own = keras.constraints.MaxNorm(5)
    kernel.regularizer, bias.trainable = keras.regularizers.L1(0.1), False
    keras_l0.prune(model, sparsity=0.5)
    narrow = keras_l0.prune_neurons(model, 0.5)
    assert narrow.layers[0].kernel.constraint.own is own  # It stays pruned, by a mask of its own.
    for copy in (copy_of(model), keras_l0.strip(model), keras_l0.strip(narrow)):
        new = copy.layers[0]
        assert new.kernel.constraint is own and copy.layers[1].kernel.constraint is None
        assert new.kernel.regularizer is kernel.regularizer and not new.bias.trainable


def test_attributes_that_hold_tensors_of_the_graph_follow_it():
    copy = copy_of(zoo.functional_subclass()[0])
    assert copy.backbone is copy.layers[1]
    assert_close(keras.Model(copy.input, copy.features["last"])(ROWS), copy.backbone(ROWS))


def test_a_traced_method_is_bound_to_the_copy():
    model = zoo.called(zoo.ResNet(), zoo.IMAGES)
    model.fast = tf.function(model.out.call)
    model.fast(np.ones((1, 8), "float32"))
    copy = copy_of(model)
    copy.out.kernel.assign(np.zeros((8, 2)))
    assert not copy.fast(np.ones((1, 8), "float32")).numpy().any()


OUTSIDE = {}


class Reaching(L.Layer):
    def call(self, x):
        return x + OUTSIDE["layer"].bias


def test_a_layer_that_would_still_read_the_original_is_named():
    OUTSIDE["layer"] = first = L.Dense(4)
    model = stack(ROWS, keras.Sequential([first, Reaching(name="reaching")]), L.Dense(2))
    with pytest.raises(copying.CopyError, match=r"'reaching' \(Reaching\) computes something else"):
        keras_l0.strip(model)
    keras_l0.prune(model, sparsity=0.5)
    assert keras_l0.report(model).sparsity == 0.5


def test_a_model_that_is_random_at_inference_is_copied():
    model = stack(ROWS, L.Dense(4), L.Lambda(lambda x: x + tf.random.normal(tf.shape(x))))
    assert_weights_equal(copy_of(model), model.get_weights())


def test_a_layer_with_no_config_of_its_own_is_narrowed_and_keeps_its_state():
    class Hidden(L.Dense):
        def __init__(self, sizes):
            super().__init__(sizes[0], lambda x: x, kernel_regularizer=Spy())

    model = stack(ROWS, Hidden([8]), L.Dense(2))
    model.layers[0].activation, model.layers[0].role = keras.activations.tanh, "hidden"
    model.layers[1].kernel.assign(np.eye(8, 2))
    new = keras_l0.shrink(model).layers[0]
    assert (type(new), new.units, new.role) == (Hidden, 2, "hidden")
    assert_close(new(ROWS), model.layers[0](ROWS)[:, :2])


def test_a_functional_subclass_that_is_narrowed_becomes_plain_and_loads(tmp_path):
    small = keras_l0.prune_neurons(zoo.functional_subclass()[0], 0.5)
    assert not isinstance(small, zoo.Task) and small.count_params() == 110
    assert_close(reloaded(small, tmp_path)(ROWS), small(ROWS))


def test_a_model_with_a_train_step_and_no_call():
    model = zoo.Autoencoder()
    model.compile("sgd")
    before, copy = model.get_weights(), copying.trainable_copy(model)
    copy.fit(ROWS, epochs=2, verbose=0, callbacks=[keras_l0.Pruning(sparsity=0.5)])
    assert keras_l0.report(keras_l0.strip(copy)).sparsity == 0.5
    assert_weights_equal(model, before)
    assert float(model.error.result()) == 0 < float(copy.error.result())
    model.later = L.Dense(3)
    with pytest.raises(ValueError, match="not built"):
        keras_l0.report(model)


def test_a_float32_copy_leaves_the_global_policy_alone(monkeypatch):
    keras.config.set_dtype_policy("mixed_float16")
    model, x = zoo.dictionary()
    monkeypatch.delattr(keras.config, "set_dtype_policy")
    copy = copying.float32_copy(model, unroll=True)
    assert {layer.compute_dtype for layer in internals.walk(copy)} == {"float32"}
    assert copy.memory.unroll and not model.memory.unroll and model(x).dtype == "float16"
    assert_close(copy(x), model(x), 1e-2)
    monkeypatch.undo()


def test_a_copy_follows_the_strategy_that_it_is_made_under():
    with (strategy := tf.distribute.MirroredStrategy(["CPU:0"])).scope():
        model, x = zoo.subclass()
        inside = copying.trainable_copy(model)
    assert inside.distribute_strategy is inside.weights[0].value.distribute_strategy is strategy
    inside.fit(x, TARGETS, verbose=0)
    outside = copy_of(model)
    assert not hasattr(outside.weights[0].value, "distribute_strategy")
    assert_close(outside.predict(x, verbose=0), model(x))


def test_on_jax_with_sharded_weights():
    code = """
        import keras, keras_l0, numpy as np, zoo
        from keras import distribution as d
        from keras_l0.model import copying

        layouts = d.LayoutMap(d.DeviceMesh((1, 2), ["batch", "model"], d.list_devices()))
        layouts[".*stem/kernel"] = (None, None, None, "model")
        d.set_distribution(d.ModelParallel(layout_map=layouts, batch_dim_name="batch"))
        model, x = zoo.subclass()
        model.fit(x, zoo.TARGETS, verbose=0)
        copy = copying.trainable_copy(model)
        assert copy.stem.kernel.value.sharding == model.stem.kernel.value.sharding
        losses = [m.fit(x, zoo.TARGETS, verbose=0).history["loss"] for m in (copy, model)]
        print(np.allclose(*losses))
    """
    flags = "--xla_force_host_platform_device_count=2"
    assert run_code(code, KERAS_BACKEND="jax", XLA_FLAGS=flags).split()[-1] == "True"
