import sys

import keras

from examples.benchmarks import accelerator


def test_the_accelerator_benchmark_names_its_device_and_times_each_step(monkeypatch, capsys):
    def network():
        return keras.Sequential([keras.Input((50,)), keras.layers.Dense(10)])

    monkeypatch.setattr(accelerator, "NETWORKS", {"One layer": network})
    monkeypatch.setattr(sys, "argv", ["script", "--steps", "2", "--epochs", "2"])
    accelerator.main()
    device, _, _, *rows = capsys.readouterr().out.splitlines()
    assert device.startswith("Device: ") and device.endswith(keras.backend.backend())
    assert len(rows) == 5 and all(float(row.split("|")[3]) > 0 for row in rows)
