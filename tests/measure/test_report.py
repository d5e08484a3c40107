import json

import keras
import numpy as np
from helpers import mlp, randomize, subclassed
from keras import layers

import keras_l0
from keras_l0._utils.tables import Table


def test_counts_come_from_the_real_weights():
    model = randomize(mlp())
    model.layers[1].kernel.assign(np.full((20, 4), -0.0))
    report = keras_l0.report(model)
    assert (report.parameters, report.nonzero, report.compression) == (304, 224, 304 / 224)
    assert (report.flops, report.nonzero_flops) == (560, 400)
    assert json.loads(json.dumps(report.to_dict()))["layers"][1]["nonzero"] == 0
    assert keras_l0.report(subclassed()).flops == 560


def test_a_baseline_shows_before_and_after():
    model = randomize(mlp())
    report = keras_l0.report(keras_l0.prune_neurons(model, 0.5), baseline=model)
    assert report.compression == 304 / 154
    assert all(change in str(report) for change in ("20 -> 10", "304 -> 154", "560 -> 280"))


def test_flops_are_unknown_for_a_free_input_size():
    report = keras_l0.report(keras.Sequential([keras.Input((None, 3)), layers.Dense(2)]))
    assert report.flops is None and "unknown" in str(report)


def test_names_stay_text():
    table = Table(["name"], [["=1+1"], ["[bold]<b>:smile:\x1b[2J"]])
    assert "[bold]<b>:smile:\\x1b[2J" in table.text()
    assert "<b>" not in table.html() and "&lt;b&gt;" in table.html()
    assert table.csv().splitlines()[1] == "'=1+1"


def test_counting_flops_never_replaces_a_call_of_the_users():
    seen = []

    class Watching(layers.Dense):
        def call(self, x):
            seen.append("call" in vars(model.layers[0]) if seen else False)
            return super().call(x)

    inner = keras.Sequential([layers.Dense(4), layers.Dense(2)])
    model = keras.Sequential([keras.Input((5, 3)), Watching(3), layers.TimeDistributed(inner)])
    seen.append(False)
    assert keras_l0.report(model).flops == 2 * 5 * (9 + 12 + 8)
    assert len(seen) > 1 and not any(seen)
