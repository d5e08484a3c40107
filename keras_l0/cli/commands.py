"""The five commands, each a few calls of the Python API."""

import os
import sys
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np

import keras_l0
from keras_l0._utils import files
from keras_l0._utils.tables import printable
from keras_l0.cli import data, models
from keras_l0.model import compiling


class Result(NamedTuple):
    text: str
    data: dict[str, Any]


def run(args: Namespace) -> Result:
    _require_safe_outputs(args)
    if args.seed is not None:
        keras.utils.set_random_seed(args.seed)
    with keras.saving.custom_object_scope(models.import_custom(args.modules)), data.plain_errors():
        return _COMMANDS[args.command](args)


def _require_safe_outputs(args: Namespace) -> None:
    def given(*names: str) -> list[str]:
        return [path for name in names if (path := getattr(args, name, None)) is not None]

    def same(a: str, b: str) -> bool:
        both = os.path.exists(a) and os.path.exists(b)
        return os.path.samefile(a, b) if both else os.path.realpath(a) == os.path.realpath(b)

    taken = given("model", "teacher", "data") + args.modules
    for path in given("output", "plot", "c_array"):
        if any(same(path, other) for other in taken):
            raise ValueError(
                f"Cannot write '{path}': it is also an input, or another output. Name a new file."
            )
        files.require_writable(path)
        taken.append(path)


def _report(args: Namespace) -> Result:
    model = models.load(args.model, args.unsafe, compiled="never")
    baseline = args.baseline and models.load(args.baseline, args.unsafe, compiled="never")
    report = keras_l0.report(model, baseline=baseline)
    return Result(str(report), report.to_dict())


def _prune(args: Namespace) -> Result:
    models.require_savable(args.output)
    model = models.load(args.model, args.unsafe, compiled="if able")
    options = {
        name: getattr(args, name)
        for name in ("compression", "sparsity", "method", "layers", "pattern")
    }
    report = keras_l0.prune(model, seed=args.seed, **options)
    result = Result(str(report), report.to_dict())
    models.save(model, args.output)
    return result


def _compress(args: Namespace) -> Result:
    models.require_savable(args.output)
    model, sets = _trainable(args)
    teacher = args.teacher and models.load(args.teacher, args.unsafe, compiled="never")
    sets = sets if args.max_drop is None else sets.with_validation()
    small = keras_l0.compress(
        model,
        **sets.train.to_fit(args.batch_size),
        compression=args.compression,
        max_drop=args.max_drop,
        epochs=args.epochs,
        teacher=teacher,
        pattern=args.pattern,
        monitor=args.monitor,
        mode=args.mode,
        validation_data=sets.validation and sets.validation.to_validate(args.batch_size),
        verbose=1 if sys.stderr.isatty() else 2,
    )
    models.save(small, args.output)
    report = keras_l0.report(small, baseline=model)
    name, split = sets.held_out()
    lines, scores = [str(report)], {}
    for when, which in (("before", model), ("after", small)):
        results = keras_l0.strip(which).evaluate(
            **split.to_evaluate(args.batch_size), verbose=0, return_dict=True
        )
        scores[when] = {key: float(np.mean(value)) for key, value in results.items()}
    for key, value in scores["after"].items():
        lines.append(
            f"{printable(key)} on the {name} set: {scores['before'][key]:.4g} -> {value:.4g}"
        )
    trials = [asdict(trial) for trial in getattr(small.history, "trials", [])]
    extra = {"metrics": {"set": name, **scores}, "trials": trials}
    return Result("\n".join(lines), report.to_dict() | extra)


def _curve(args: Namespace) -> Result:
    for path, suffixes in ((args.output, (".csv", ".json")), (args.plot, (".png", ".svg", ".pdf"))):
        if path and Path(path).suffix.lower() not in suffixes:
            raise ValueError(
                f"Cannot write '{path}': its name must end in {' or '.join(suffixes)}."
            )
    plots = keras_l0.plots if args.plot else None  # Fails now if matplotlib is missing.
    model, sets = _trainable(args)
    sets = sets.with_validation() if args.epochs and not sets.test else sets
    name, split = ("validation", sets.validation) if sets.validation else sets.held_out()
    fine_tune = sets.train.to_fit(args.batch_size) | {"epochs": args.epochs}
    print(f"Evaluating on the {name} set.")
    curve = keras_l0.compression_curve(
        model,
        **split.to_evaluate(args.batch_size),
        ratios=[ratio for group in args.ratios for ratio in group],
        method=args.method,
        fine_tune=fine_tune if args.epochs else None,
        seed=args.seed,
    )
    if args.output:
        curve.save(args.output)
    if plots:
        with files.replacing(args.plot) as scratch:
            plots.curves(curve).figure.savefig(scratch, dpi=150)
    return Result(str(curve), curve.to_dict())


def _export(args: Namespace) -> Result:
    if Path(args.output).suffix in (*models.SUFFIXES, ".npz"):
        raise ValueError(f"Cannot write '{args.output}': name a .tflite file.")
    if not args.data and args.quantize == "int8":
        raise ValueError("--quantize int8 needs --data: real inputs to calibrate on.")
    model = models.load(args.model, args.unsafe, compiled="never")
    samples = data.samples(args, model)
    names = ("target", "quantize", "sparse", "int8_io", "c_array", "tolerance")
    options = {name: getattr(args, name) for name in names}
    report = keras_l0.export_tflite(model, args.output, samples=samples, **options)
    return Result(str(report), report.to_dict())


def _trainable(args: Namespace) -> tuple[keras.Model, data.Data]:
    """The model, compiled as it was saved or as the options say, and its data."""
    if args.learning_rate is not None and not 0 < args.learning_rate < np.inf:
        raise ValueError(f"--learning-rate must be above 0. Received: {args.learning_rate}.")
    model = models.load(args.model, args.unsafe, compiled="never" if args.loss else "always")
    sets = data.load(args, model)
    if args.loss:
        _compile(model, args.loss, sets.train.first(256)[0])
    elif not getattr(model, "compiled", False) or not model.loss:
        raise ValueError(
            f"'{args.model}' was saved without a loss. Name one with --loss, such as mse or "
            "sparse_categorical_crossentropy."
        )
    if args.learning_rate or not model.optimizer:
        optimizer = keras.optimizers.Adam(args.learning_rate or 1e-3)
        model.compile(**compiling.compile_arguments(model) | {"optimizer": optimizer})
    return model, sets.for_loss(model)


def _compile(model: keras.Model, name: str, x: np.ndarray) -> None:
    classes = {
        "binary_crossentropy": keras.losses.BinaryCrossentropy,
        "categorical_crossentropy": keras.losses.CategoricalCrossentropy,
        "sparse_categorical_crossentropy": keras.losses.SparseCategoricalCrossentropy,
    }
    if name not in classes:
        model.compile("adam", keras.losses.get(name))
        return
    outputs = np.asarray(model(x), "float32")
    logits = outputs.min() < 0 or outputs.max() > 1
    if name == "binary_crossentropy":
        metric = keras.metrics.BinaryAccuracy("accuracy", threshold=0.0 if logits else 0.5)
    else:
        logits, metric = logits or not np.allclose(outputs.sum(-1), 1, atol=1e-2), "accuracy"
    print(f"The model's outputs are taken for {'logits' if logits else 'probabilities'}.")
    model.compile("adam", classes[name](from_logits=bool(logits)), metrics=[metric])


_COMMANDS = {
    "report": _report,
    "prune": _prune,
    "compress": _compress,
    "curve": _curve,
    "export": _export,
}
