"""A run of `compress` goes on where it was, after a kill too."""

import json
import shutil
import signal
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import ROOT, Killed, X, Y, fit, flat, kill_at, mlp, run_python

import keras_l0
from keras_l0 import Budget, cli
from keras_l0.budget.planner import Planner
from keras_l0.training import backup, origin

OPTIONS = {"epochs": 6, "batch_size": 8, "shuffle": False, "verbose": 0}
KILLING = """
import os, signal, keras

def on_train_batch_end(self, batch, logs=None):
    if int(self.model.optimizer.iterations) == 8 * 3 + 5:
        os.kill(os.getpid(), signal.SIGKILL)

keras.callbacks.History.on_train_batch_end = on_train_batch_end
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit(model := mlp(), epochs=2)
    model.save("net.keras")


def run(*callbacks, model=None, data=(X, Y), **goal):
    saving = keras.callbacks.BackupAndRestore("saved")
    model = model or keras.saving.load_model("net.keras")
    return keras_l0.compress(model, *data, callbacks=[*callbacks, saving], **goal, **OPTIONS)


@pytest.mark.parametrize(
    ("goal", "epoch"),
    [
        ({"compression": 4}, 2),
        ({"compression": 30}, 3),
        ({"budget": Budget(flops=300, bytes=1_900)}, 4),
    ],
)
def test_a_resumed_run_ends_as_an_unbroken_one(goal, epoch):
    whole = run(**goal)
    assert not Path("saved").exists()
    with pytest.raises(Killed):
        run(kill_at(epoch), **goal)
    resumed = run(**goal)
    assert resumed.history.epoch == list(range(epoch, 6))
    np.testing.assert_allclose(flat(resumed), flat(whole), atol=1e-6)


def test_the_command_resumes_after_a_real_kill(capfd):
    np.savez("data.npz", x=X, y=Y)
    command = "compress net.keras --data data.npz --compression 4 --epochs 6 --batch-size 8"
    arguments = [*command.split(), "-o", "small.keras"]
    script = f"{KILLING}\nfrom keras_l0 import cli\ncli.main({arguments})"
    assert run_python("-c", script, check=False, cwd=".").returncode == -signal.SIGKILL
    assert not Path("small.keras").exists()
    assert cli.main(arguments) == 0
    said = capfd.readouterr().err
    assert "Resuming after epoch 3" in said and "Epoch 4/6" in said and "Epoch 3/6" not in said
    small, dense = map(keras_l0.load_model, ("small.keras", "net.keras"))
    assert 4 <= keras_l0.report(small, baseline=dense).compression < 4.4
    assert not Path("small.keras.backup").exists()


def test_a_kill_after_the_last_epoch_loses_no_training(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(backup.Folder, "close", lambda self: None)
        whole = run(compression=4)
    np.testing.assert_array_equal(flat(run(kill_at(5), compression=4)), flat(whole))


def test_ctrl_c_says_how_to_resume():
    def interrupt(epoch, logs):
        if epoch == 1:
            raise KeyboardInterrupt

    callback = keras.callbacks.LambdaCallback(on_epoch_begin=interrupt)
    with pytest.raises(KeyboardInterrupt, match=r"run the same again.*'saved'"):
        run(callback, compression=4)
    with pytest.raises(KeyboardInterrupt, match="BackupAndRestore"):
        keras_l0.compress(mlp(), X, Y, compression=4, callbacks=[callback], **OPTIONS)


def test_a_backup_of_another_run_or_a_damaged_one_is_refused():
    with pytest.raises(Killed):
        run(kill_at(1), compression=4)
    with pytest.raises(ValueError, match="of a run with another model"):
        run(compression=4, model=mlp("sgd"))
    (path,) = Path("saved").iterdir()
    path.write_bytes(path.read_bytes()[:999])
    with pytest.raises(ValueError, match="is damaged"):
        run(compression=4)


def stream(y, seed):
    data = tf.data.Dataset.from_tensor_slices((np.tile(X, (16, 1)), np.tile(y, (16, 1))))
    return (
        data.shuffle(999, seed).map(lambda x, y: (x + tf.random.normal([10]) / 9, y)).batch(128),
    )


def test_a_backup_knows_its_weights_and_its_data():
    with pytest.raises(Killed):
        run(kill_at(1), compression=4)
    saved = next(Path("saved").iterdir()).read_bytes()
    fit(other := keras.saving.load_model("net.keras"), epochs=1)
    changed = X.copy()
    changed[40, 3] += 1e-3
    for cause, arguments in [
        ("weights", {"model": other}),
        ("data", {"data": (changed, Y)}),
        ("data", {"data": (X, -Y)}),
    ]:
        with pytest.raises(ValueError, match=f"with other {cause}. Delete it"):
            run(compression=4, **arguments)
    assert next(Path("saved").iterdir()).read_bytes() == saved


def test_a_stream_is_known_in_another_order_and_not_with_other_labels():
    with pytest.raises(Killed):
        run(kill_at(5), data=stream(Y, 0), compression=4)
    with pytest.raises(ValueError, match="with other data"):
        run(data=stream(np.roll(Y, 1, 0), 0), compression=4)
    assert run(data=stream(Y, 1), compression=4).history.epoch == [5]


def test_a_new_model_resumes_from_any_random_weights_but_not_with_other_code():
    def new(activation):
        model = keras.Sequential([keras.Input((10,)), keras.layers.Dense(4, activation)])
        model.compile("adam", "mse")
        return model

    with pytest.raises(Killed):
        run(kill_at(5), model=new(lambda x: 2 * x), compression=2)
    with pytest.raises(ValueError, match="with other layers or code"):
        run(model=new(lambda x: 3 * x), compression=2)
    assert run(model=new(lambda x: 2 * x), compression=2).history.epoch == [5]


def test_the_command_starts_anew_once_imported_code_has_changed(capfd):
    np.savez("data.npz", x=X, y=Y)
    command = "compress net.keras --data data.npz --compression 4 --epochs 2 -o small.tflite"
    command = [*command.split(), "--import", "own.py", "--quantize", "int8", "--tolerance"]
    Path("own.py").write_text("GAIN = 1")
    assert cli.main([*command, "1e-9"]) == 1
    Path("own.py").write_text("GAIN = 20")
    assert cli.main([*command, "1"]) == 0 and "Resuming" not in "".join(capfd.readouterr())


def test_a_remote_folder_is_refused():
    remote = keras.callbacks.BackupAndRestore("gs://bucket/run")
    with pytest.raises(ValueError, match="is remote"):
        keras_l0.compress(mlp(), X, Y, compression=2, epochs=1, callbacks=[remote])
    assert not Path("gs:").exists()


@pytest.mark.parametrize(
    ("name", "stage", "goal", "epoch"),
    [
        ("regrowth", "3", {"compression": 3, "bits": 4}, 3),
        ("penalty", "21", {"compression": 21}, 5),
        ("budget", "budget", {"budget": Budget(flops=400, bytes=1_900)}, 3),
    ],
)
def test_a_backup_of_release_0_3_resumes(name, stage, goal, epoch):
    old = ROOT / "tests/saved/backups-0.3"
    shutil.copytree(old / name, "saved")
    model = keras_l0.load_model(old / "net.keras")
    (unrelated := keras_l0.strip(model)).set_weights([-x for x in model.get_weights()])
    with pytest.raises(ValueError, match="with other weights"):
        run(model=unrelated, **goal)
    first = []
    watch = keras.callbacks.LambdaCallback(
        on_train_begin=lambda _: first.extend(watch.model.get_weights())
    )
    small = run(watch, model=model, **goal)
    assert small.history.epoch == list(range(epoch, 6)) and len(first) == len(model.weights)
    with np.load(old / name / f"keras_l0-{stage}.npz") as stored:
        for index, values in enumerate(first):
            np.testing.assert_array_equal(values, stored[f"array_{index}"])
    found = keras_l0.report(small, baseline=model)
    if budget := goal.get("budget"):  # This run lost units, and no single weights.
        assert found.flops <= budget.flops and not Planner(budget, None).exceeded(small)
    else:
        assert found.compression >= goal["compression"]
    # What release 0.3.0 reached when the same runs were not stopped.
    unbroken = json.loads((old / "losses.json").read_text())[name]
    assert small.evaluate(X, Y, verbose=0) < 1.25 * unbroken


@pytest.mark.fast  # So that it runs on the oldest Keras too.
@pytest.mark.parametrize(
    ("name", "goal"),
    [
        ("ratio", {"compression": 3, "bits": 4}),
        ("budget", {"budget": Budget(flops=400, bytes=1_900)}),
    ],
)
def test_a_backup_of_release_0_4_resumes(name, goal):
    old = ROOT / "tests/saved/backups-0.4"
    shutil.copytree(old / name, "saved")
    small = run(model=keras_l0.load_model(old / "net.keras"), **goal)
    assert small.history.epoch == [3, 4, 5]
    # What release 0.4.0 reached when the same runs were not stopped.
    unbroken = json.loads((old / "losses.json").read_text())[name]
    assert small.evaluate(X, Y, verbose=0) == pytest.approx(unbroken, rel=0.02)


def test_a_setting_that_a_later_keras_adds_is_no_other_model(monkeypatch):
    with pytest.raises(Killed):
        run(kill_at(5), compression=4)
    changed, model = (keras.saving.load_model("net.keras") for _ in range(2))
    changed.optimizer.beta_1 = 0.5
    with pytest.raises(ValueError, match="with other layers or code"):
        run(model=changed, compression=4)
    settings = origin._settings
    monkeypatch.setattr(origin, "_settings", lambda thing: settings(thing) | {"new": "None"})
    assert run(model=model, compression=4).history.epoch == [5]


def test_a_refused_export_keeps_the_training_for_another_try(capfd):
    np.savez("data.npz", x=X, y=Y)
    command = "compress net.keras --data data.npz --compression 4 --epochs 2 -o small.tflite"
    command = [*command.split(), "--quantize", "int8", "--tolerance"]
    assert cli.main([*command, "1e-9"]) == 1 and not Path("small.tflite").exists()
    assert "kept in 'small.tflite.backup'" in capfd.readouterr().err
    assert cli.main([*command, "1"]) == 0 and not Path("small.tflite.backup").exists()
    assert "Resuming after epoch 2" in "".join(capfd.readouterr())
