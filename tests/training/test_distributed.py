"""Each case needs a process of its own: devices and clusters are fixed at start-up."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from helpers import run_code, run_python

LOOP = "examples/custom_loop.py"


def assert_replicas_agree(outputs):
    lines = [line for output in outputs for line in output.splitlines()]
    masks = [line for line in lines if "mask" in line]
    assert len(masks) == 2 and masks[0] == masks[1] and masks[0].startswith("67 of 672")
    assert float(lines[-1].split()[-1]) < 0.1


def test_a_custom_loop_on_two_devices():
    assert_replicas_agree([run_python(LOOP, "--mirrored").stdout])


def test_a_custom_loop_on_two_workers():
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
        workers = [f"127.0.0.1:{server.getsockname()[1]}" for server in servers]

    def work(index):
        config = {"cluster": {"worker": workers}, "task": {"type": "worker", "index": index}}
        return run_python(LOOP, TF_CONFIG=json.dumps(config), no_proxy="127.0.0.1").stdout

    with ThreadPoolExecutor(2) as pool:
        assert_replicas_agree(list(pool.map(work, range(2))))


def test_fit_on_two_devices():
    run_code(
        """
        import numpy as np, tensorflow as tf
        halves = [tf.config.LogicalDeviceConfiguration()] * 2
        cpu = tf.config.list_physical_devices("CPU")[0]
        tf.config.set_logical_device_configuration(cpu, halves)
        import keras_l0
        from helpers import X, Y, fit, flat, mlp, zeros
        strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])

        def mirrored(*args):
            with strategy.scope():
                return mlp(*args)

        for callback in (
            keras_l0.Pruning(sparsity=0.75),
            keras_l0.Pruning(sparsity=0.75, method="random"),
            keras_l0.AutoPruning(sparsity=0.75),
        ):
            model = mirrored()
            fit(model, callback)
            fit(model, epochs=1)
            assert zeros(model) == 210
            for weight in model.weights:
                np.testing.assert_array_equal(*strategy.experimental_local_results(weight.value))
        small = keras_l0.compress(mirrored(), X, Y, compression=5, epochs=2, verbose=0)
        assert keras_l0.report(small, baseline=model).compression >= 5

        # The penalty counts once: a step moves the weights as it does on one device.
        penalty = keras_l0.L0L2(l0=0.1, l2=0.1)
        both, single = mirrored("sgd", penalty), mlp("sgd", penalty)
        single.set_weights(both.get_weights())
        for model in (both, single):
            fit(model, epochs=1, batch_size=64)
        np.testing.assert_allclose(flat(both), flat(single), atol=1e-6)
        """
    )
