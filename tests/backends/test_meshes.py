"""JAX's meshes, on devices that a process of its own makes from the processor."""

import keras
import pytest
from helpers import run_code


@pytest.mark.skipif(keras.backend.backend() != "jax", reason="meshes are JAX's")
def test_a_mesh_gives_the_result_of_one_device():
    run_code(
        """
        import keras, numpy as np, keras_l0
        from helpers import fit, flat, mlp, zeros
        from keras import distribution

        def pruned(**options):
            keras.utils.set_random_seed(0)
            model = mlp(keras.optimizers.Adam(0.01), **options)
            history = fit(model, keras_l0.AutoPruning(sparsity=0.75), epochs=5, shuffle=False)
            assert max(history.history["l0"]) > 0 and zeros(model) == 210
            return model

        alone = flat(pruned())
        layouts = distribution.LayoutMap(distribution.DeviceMesh((1, 2), ["batch", "model"]))
        layouts["hidden/kernel"] = (None, "model")
        for mesh in (distribution.ModelParallel(layout_map=layouts), distribution.DataParallel()):
            distribution.set_distribution(mesh)
            model = pruned()
            assert len(model.weights[0].value.sharding.device_set) == 2
            np.testing.assert_allclose(flat(model), alone, atol=1e-4)
            assert model.optimizer.learning_rate == np.float32(0.01)

        x = np.random.normal(size=(640, 12)).astype("float32")
        y = np.abs(x[:, :1])
        stack = [keras.layers.Dense(64, "relu"), keras.layers.Dense(1)]
        model = keras.Sequential([keras.Input((12,)), *stack])
        model.compile(keras.optimizers.Adam(0.02), "mse", metrics=["mae"], steps_per_execution=8)
        options = {"epochs": 8, "batch_size": 4, "validation_data": (x, y), "verbose": 0}
        small = keras_l0.compress(model, x, y, compression=20, **options)
        assert small.layers[0].units < 64
        assert len(small.weights[0].value.sharding.device_set) == 2
        assert keras_l0.report(small, baseline=model).compression >= 20
        assert small.evaluate(x, y, verbose=0)[1] < 0.05
        """,
        XLA_FLAGS="--xla_force_host_platform_device_count=2",
    )
