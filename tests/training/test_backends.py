from helpers import run_code


def test_jax_trains_prunes_and_refuses_to_export():
    run_code(
        """
        import keras, numpy as np, pytest, keras_l0
        from helpers import X, Y, fit, flat, mlp, zeros
        assert keras.backend.backend() == "jax"

        free, pulled = mlp(), mlp()
        pulled.set_weights(free.get_weights())
        fit(pulled, epochs=1)
        keras_l0.regularize(pulled, keras_l0.L0L2(l0=0.1))
        for model in (free, pulled):
            fit(model, epochs=20)
        assert np.abs(flat(pulled)).sum() < 0.8 * np.abs(flat(free)).sum()

        for callback in (keras_l0.Pruning(sparsity=0.75), keras_l0.AutoPruning(sparsity=0.75)):
            model = mlp(keras.optimizers.Adam(0.01), keras_l0.L0L2())
            fit(model, epochs=1)
            history = fit(model, callback, epochs=10).history
            assert history["compression"][0] < history["compression"][-1]
            before = flat(model)
            fit(model)
            assert (zeros(model), (flat(model) != before).sum()) == (210, 70)
        assert max(history["l0"]) > 0

        keras_l0.prune(free, sparsity=0.5)
        fit(free)
        assert zeros(free) == 140
        averaged = mlp(keras.optimizers.Adam(use_ema=True))
        fit(averaged, keras_l0.Pruning(sparsity=0.5))
        assert zeros(averaged) == 140

        small = keras_l0.compress(mlp(), X, Y, compression=5, epochs=3, teacher=free, verbose=0)
        report = keras_l0.report(small, baseline=free)
        assert report.compression >= 5 and report.baseline.flops == 560
        from keras_l0.training import dropout
        import jax
        dropped = jax.jit(dropout.dropping_relu)(np.ones((200, 200), "float32"))
        assert np.mean(dropped == 0) == pytest.approx(dropout.RATE, abs=0.005)
        with pytest.raises(keras_l0.ExportError, match="TensorFlow back end"):
            keras_l0.export_tflite(small, "unused.tflite")
        """,
        KERAS_BACKEND="jax",
    )


def test_data_parallel_on_two_jax_devices():
    run_code(
        """
        import keras, numpy as np, keras_l0
        from helpers import fit, flat, mlp, zeros

        def pruned():
            keras.utils.set_random_seed(0)
            model = mlp(keras.optimizers.Adam(0.01))
            history = fit(model, keras_l0.AutoPruning(sparsity=0.75), epochs=5, shuffle=False)
            assert max(history.history["l0"]) > 0 and zeros(model) == 210
            return model

        alone = flat(pruned())
        keras.distribution.set_distribution(keras.distribution.DataParallel())
        model = pruned()
        assert len(model.weights[0].value.sharding.device_set) == 2
        np.testing.assert_allclose(flat(model), alone, atol=1e-4)
        assert model.optimizer.learning_rate == np.float32(0.01)

        x = np.random.normal(size=(640, 12)).astype("float32")
        y, widths = np.abs(x[:, :1]), []
        stack = [keras.layers.Dense(64, "relu"), keras.layers.Dense(1)]
        model = keras.Sequential([keras.Input((12,)), *stack])
        model.compile(keras.optimizers.Adam(0.02), "mse", metrics=["mae"], steps_per_execution=8)
        watch = keras.callbacks.LambdaCallback(
            on_epoch_end=lambda *_: widths.append(watch.model.layers[0].units)
        )
        options = {"epochs": 8, "batch_size": 4, "validation_data": (x, y), "verbose": 0}
        small = keras_l0.compress(model, x, y, compression=20, callbacks=[watch], **options)
        assert widths[0] == 64 > widths[-1]
        assert len(small.weights[0].value.sharding.device_set) == 2
        assert keras_l0.report(small, baseline=model).compression >= 20
        assert small.evaluate(x, y, verbose=0)[1] < 0.05
        """,
        KERAS_BACKEND="jax",
        XLA_FLAGS="--xla_force_host_platform_device_count=2",
    )
