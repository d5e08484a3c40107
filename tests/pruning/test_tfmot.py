"""Real TF-MOT. Importing it changes the environment, so these run in processes of their own."""

from helpers import run_code


def test_tfmot_schedules_drive_a_keras_3_model():
    run_code(
        """
        import keras, keras_l0
        from helpers import fit, mlp, zeros
        from tensorflow_model_optimization.sparsity import keras as sparsity

        class Stairs(sparsity.PruningSchedule):
            def __call__(self, step):
                return step % 4 == 0, min(step // 4 * 0.25, 0.75)

            def get_config(self):
                return {}

        for schedule, early in [
            # Its range is no multiple of its frequency, where TF-MOT itself stops short.
            (sparsity.PolynomialDecay(0.0, 0.75, begin_step=0, end_step=13, frequency=5), 0),
            (sparsity.ConstantSparsity(0.75, begin_step=2), 210),
            (Stairs(), 0),
        ]:
            model, counts = mlp(), []
            count = lambda *_: counts.append(zeros(model))
            watch = keras.callbacks.LambdaCallback(on_epoch_end=count)
            fit(model, keras_l0.Pruning(schedule=schedule), watch, epochs=5)
            assert (counts[0], counts[-1]) == (early, 210), counts
        """
    )


def test_we_write_the_masks_of_a_wrapped_tf_keras_model(tmp_path):
    run_code(
        """
        import os, numpy as np, pytest, tf_keras, keras_l0
        from helpers import X, assert_close, fit, flat, run_tflite, zeros
        from tensorflow_model_optimization.sparsity import keras as sparsity

        def build(l0=1e-4):
            penalty = keras_l0.L0L2(l0=l0)
            return tf_keras.Sequential([
                tf_keras.Input((10,)),
                tf_keras.layers.Dense(20, "tanh", kernel_regularizer=penalty),
                tf_keras.layers.Dense(4, kernel_regularizer=penalty),
            ])

        def wrapped(l0=1e-4):
            model = sparsity.prune_low_magnitude(build(l0))
            model.compile("adam", "mse")
            return model

        assert fit(wrapped(1.0), sparsity.UpdatePruningStep(), epochs=1).history["loss"][0] > 50

        step = sparsity.UpdatePruningStep
        cases = [("global", [], []), ("global", [step()], []), ("layerwise", [], [step()])]
        for method, before, after in cases:
            model = wrapped()
            # Long enough to pass step 100, where the default schedule would set 50% of its own.
            pruning = keras_l0.Pruning(sparsity=0.75, method=method, end_epoch=1)
            history = fit(model, *before, pruning, *after, epochs=4, batch_size=2).history
            masks = [layer.pruning_vars[0][1].numpy() for layer in model.layers]
            assert sum(mask.sum() for mask in masks) == 70
            assert method == "global" or [mask.sum() for mask in masks] == [50, 20]
            np.testing.assert_array_equal(flat(model) != 0, np.concatenate(masks, None))
            assert history["compression"][-1] == keras_l0.report(model).compression == 304 / 94

        plain = sparsity.strip_pruning(model)
        assert zeros(plain) == 210 and keras_l0.report(plain).nonzero == 94
        path = os.path.join(os.environ["FOLDER"], "model.tflite")
        for source in (plain, model):
            keras_l0.export_tflite(source, path)
            assert_close(run_tflite(path, X), plain(X))
        assert not keras_l0.strip(model).losses
        with pytest.raises(ValueError, match="prune_low_magnitude"):
            keras_l0.prune(build(), sparsity=0.5)
        """,
        FOLDER=str(tmp_path),
    )
