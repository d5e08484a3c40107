import keras
import pages
from helpers import ROOT, run_code

import keras_l0

PAGE = ROOT / "docs/tutorials/gpu.md"
TWO_DEVICES = {
    "tensorflow": """
import tensorflow as tf
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
mirrored = tf.distribute.MirroredStrategy
tf.distribute.MirroredStrategy = lambda: mirrored(["CPU:0", "CPU:1"])
""",
    "jax": "import jax; jax.config.update('jax_num_cpu_devices', 2)",
    "torch": "",
}


def test_the_gpu_tutorial_trains_on_this_back_end(tmp_path):
    code = [TWO_DEVICES[keras.backend.backend()], *pages.blocks(PAGE, "python")]
    run_code("\n".join(code), cwd=tmp_path)
    assert keras_l0.report(keras_l0.load_model(tmp_path / "pruned.keras")).compression >= 10
