"""The five commands, each a few calls of the Python API."""

import dataclasses
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np

import keras_l0
from keras_l0 import c
from keras_l0._utils.tables import printable
from keras_l0.cli import arguments, comparison, data, devices, models, outputs, pictures, resuming
from keras_l0.export import export_c, tflite_source
from keras_l0.model import compiling, limits


class Result(NamedTuple):
    text: str
    data: dict[str, Any]


def run(args: Namespace) -> Result:
    outputs.require_safe(args)
    if args.seed is not None:
        keras.utils.set_random_seed(args.seed)
    with keras.saving.custom_object_scope(models.import_custom(args.modules)), data.plain_errors():
        return _COMMANDS[args.command](args)


def _report(args: Namespace) -> Result:
    model = models.load(args.model, args.unsafe, "never", args.weights)
    baseline = args.baseline and models.load(args.baseline, args.unsafe, compiled="never")
    report = keras_l0.report(model, baseline=baseline)
    return Result(str(report), report.to_dict())


def _refuse(args: Namespace, names: Sequence[str], reason: str) -> None:
    """Names the first of these options that was given, as it would have no effect."""
    defaults = {"target": "size", "method": "global", "int8_io": False}
    for name in names:
        if getattr(args, name) != defaults.get(name):
            raise ValueError(f"{arguments.flag(name)} {reason}")


def _budget(args: Namespace, to_c: bool = False) -> Any:
    most = {name.removeprefix("max_"): getattr(args, name) for name in arguments.LIMITS}
    has_ratio = any(getattr(args, name, None) for name in ("compression", "max_drop"))
    if has_ratio or not any(most.values()):
        return None
    form = {name: getattr(args, name) for name in devices.FORM}
    form = {"target": "c", "quantize": args.quantize} if to_c else form
    return keras_l0.Budget(cpu=args.cpu, **most, **form)


def _is_measured(args: Namespace) -> bool:
    return bool(args.max_bytes or args.max_ram or args.max_instructions or args.max_cycles)


def _prune(args: Namespace) -> Result:
    models.require_savable(args.output)
    if not _is_measured(args):
        reason = "describes the file that --max-bytes limits. Pass that too."
        _refuse(args, (*devices.FORM, "cpu"), reason)
    budget = _budget(args)
    by_weights = budget.by_weights if budget else []
    narrows = args.fraction is not None or args.max_flops
    narrows = narrows or (budget and set(budget.limits) - set(by_weights))
    if not narrows:
        _refuse(args, ("multiple_of", "unfold"), "is for removing units, as with --max-flops.")
    elif not by_weights:
        _refuse(
            args, ("method", "pattern", "bits"), "is for single weights, and this removes units."
        )
    if args.data is None:
        _refuse(args, ["bits"], "needs --data, whose inputs make up for the rounding.")
    model = dense = models.load(args.model, args.unsafe, "if able", args.weights)
    common = {"layers": args.layers, "samples": data.samples(args, model)}
    if narrows:
        # Units go for the FLOPs and the RAM, and then single weights for what those can meet.
        first = budget and dataclasses.replace(budget, **dict.fromkeys(by_weights))
        options = {"multiple_of": args.multiple_of or 1, "unfold": args.unfold, **common}
        model = keras_l0.prune_neurons(model, args.fraction, budget=first, verbose=False, **options)
        report = keras_l0.report(model, baseline=dense)
        report.calibration = getattr(model, "calibration", None)
    if not narrows or by_weights:
        names = ("compression", "sparsity", "method", "pattern", "seed", "bits")
        options = {name: getattr(args, name) for name in names} | common
        with warnings.catch_warnings():
            if narrows:
                warnings.filterwarnings("ignore", ".* is within the budget as it is")
            cut = keras_l0.prune(model, budget=budget, **options)
        # The second cut's agreement is with the narrowed model, and would flatter the result.
        report = keras_l0.report(model, baseline=dense) if narrows else cut
    result = Result(str(report), report.to_dict())
    models.save(model, args.output)
    return result


def _wants_c(args: Namespace) -> bool:
    """Whether -o names C source. Refuses the options that do not go with that, or need it."""
    if not devices.is_c(args.output):
        is_limit = args.command == "compress" and _is_measured(args)
        names = ["cpu", "max_ram", "max_instructions", "max_cycles"] * (not is_limit) + ["tflite"]
        _refuse(args, names, "is for a .c file. Name one with -o.")
        if args.target == "c" and Path(args.output).suffix == ".tflite":
            raise ValueError("--target c is for a .c file. Name one with -o.")
        return False
    names = ["sparse", "c_array", *["quantize"] * (args.quantize not in ("int8", "int16x8"))]
    names += ["target"] * (args.target != "c")
    _refuse(args, names, "is for a .tflite file. A .c file is int8 or int16x8, and skips zeros.")
    times = args.max_instructions, args.max_cycles
    export_c.check_arguments(args.cpu, args.max_ram, args.tolerance, *times)
    return True


def _compress(args: Namespace) -> Result:
    with resuming.backup(args) as backup:
        return _compress_with(args, backup)


def _compress_with(args: Namespace, backup: Any) -> Result:
    to_c = _wants_c(args)
    to_device = to_c or Path(args.output).suffix == ".tflite"
    if not to_device:
        reason = "is for a .tflite file. Name one with -o."
        _refuse(args, ("keep_float", "c_array", "tolerance", "keras", "examples"), reason)
        _refuse(args, () if _is_measured(args) else devices.FORM, reason)
    if saved := args.keras if to_device else args.output:
        models.require_savable(saved)
    budget = _budget(args, to_c)
    model, sets = _trainable(args)
    teacher = args.teacher and models.load(args.teacher, args.unsafe, compiled="never")
    if args.max_drop is not None or (to_device and not sets.test):
        sets = sets.with_validation()
    free = keras_l0.strip(model) if limits.of(model) else model  # It may be over an older budget.
    before = comparison.dense_figures(args, free, sets) if to_device else None
    names = ("compression", "max_drop", "epochs", "pattern", "monitor", "mode", "unfold", "layers")
    small = keras_l0.compress(
        model,
        **sets.train.to_fit(args.batch_size),
        **{name: getattr(args, name) for name in names},
        budget=budget,
        bits=args.bits,
        round_activations=args.round_activations,
        teacher=teacher,
        callbacks=[backup],
        validation_data=sets.validation and sets.validation.to_validate(args.batch_size),
        verbose=1 if sys.stderr.isatty() else 2,
    )
    if saved:
        models.save(small, saved)
    report = keras_l0.report(small, baseline=model)
    if before is None:
        text, extra = comparison.of_models(args, model, small, sets)
    else:
        file = devices.write(args, small, sets.train.inputs())
        text, extra = comparison.of_files(args, before, file, small, sets)
    trials = [dataclasses.asdict(trial) for trial in getattr(small.history, "trials", [])]
    return Result(f"{report}\n{text}", report.to_dict() | extra | {"trials": trials})


def _curve(args: Namespace) -> Result:
    for path, suffixes in ((args.output, (".csv", ".json")), (args.plot, pictures.SUFFIXES)):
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
        samples=sets.train.inputs() if args.calibrate else None,
    )
    if args.output:
        curve.save(args.output)
    if plots:
        pictures.save(plots.curves(curve).figure, args.plot)
    return Result(str(curve), curve.to_dict())


def _export(args: Namespace) -> Result:
    to_c = _wants_c(args)
    if to_c and Path(args.model).suffix.lower() in (".tflite", ".lite"):
        source, model = args.model, args.data and _stand_in(args.model)
    else:
        if Path(args.output).suffix in (*models.SUFFIXES, ".npz"):
            raise ValueError(f"Cannot write '{args.output}': name a .tflite or a .c file.")
        if not args.data and (to_c or args.quantize in ("int8", "int16x8")):
            subject = "A .c file" if to_c else f"--quantize {args.quantize}"
            raise ValueError(f"{subject} needs --data: real inputs to calibrate on.")
        # With its loss if that opens, as the loss tells export that an output holds logits.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The model in .* is left uncompiled")
            source = model = models.load(args.model, args.unsafe, "if able", args.weights)
    report = devices.write(args, source, data.samples(args, model)).report
    return Result(str(report), report.to_dict())


def _stand_in(path: str) -> keras.Model:
    """A model with the inputs of a .tflite file, to read data for."""
    return tflite_source.stand_in(c.read(Path(path).read_bytes(), printable(path)))


def _trainable(args: Namespace) -> tuple[keras.Model, data.Data]:
    """The model, compiled as it was saved or as the options say, and its data."""
    if args.learning_rate is not None and not 0 < args.learning_rate < np.inf:
        raise ValueError(f"--learning-rate must be above 0. Received: {args.learning_rate}.")
    model = models.load(args.model, args.unsafe, "never" if args.loss else "always", args.weights)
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
    y = np.asarray(model(x), "float32")
    logits = y.min() < 0 or y.max() > 1
    if name == "binary_crossentropy":
        metric = keras.metrics.BinaryAccuracy("accuracy", threshold=0.0 if logits else 0.5)
    else:
        logits, metric = logits or not np.allclose(y.sum(-1), 1, atol=1e-2), "accuracy"
    print(f"The model's outputs are taken for {'logits' if logits else 'probabilities'}.")
    model.compile("adam", classes[name](from_logits=bool(logits)), metrics=[metric])


_COMMANDS = {
    "report": _report,
    "prune": _prune,
    "compress": _compress,
    "curve": _curve,
    "export": _export,
}
