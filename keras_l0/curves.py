"""A model's metrics against its compression."""

import json
import re
import warnings
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import keras
from tqdm import tqdm

from keras_l0._utils import files
from keras_l0._utils.tables import Table, Tabular
from keras_l0.agreement import calibration
from keras_l0.measure import evaluation
from keras_l0.model import copying, internals, weights
from keras_l0.model.samples import Samples
from keras_l0.oneshot.weights import prune
from keras_l0.pruning import regularizing
from keras_l0.pruning.calibration import MOST_SAMPLES
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.schedules import Goal
from keras_l0.regularizers import users_own
from keras_l0.training.trainer import Additions, Trainer

_FORMAT = 1
"""The version of the JSON that `Curve.save` writes."""
_START = rb'ratio,compression,nonzero,|{\s*"format": \d+,\s*"label":'
SAVED = files.FileKind(
    "it is not a saved curve", lambda path: bool(re.match(_START, files.start(path)))
)


@dataclass(frozen=True)
class Point:
    """The `ratio` asked for, the `compression` reached, and the metrics there by name."""

    ratio: float
    compression: float
    nonzero: int
    metrics: dict[str, float]


@dataclass(frozen=True, repr=False)
class Curve(Tabular):
    """Metrics at several ratios. It prints as a table.

    Attributes:
        label: Its name in a plot's legend.
        metric: The first compiled metric, or the loss: what a plot shows by default.
        points: For each `ratio`, in the order given, the `compression` reached and the `metrics`.
    """

    label: str
    metric: str
    points: list[Point]

    def table(self) -> Table:
        names = list(self.points[0].metrics)
        rows = [
            [point.ratio, point.compression, point.nonzero, *(point.metrics[x] for x in names)]
            for point in self.points
        ]
        return Table(["ratio", "compression", "nonzero", *names], rows)

    def to_dict(self) -> dict[str, Any]:
        """The curve as plain data, ready for JSON."""
        return {"format": _FORMAT, **asdict(self)}

    def save(self, path: files.PathLike) -> None:
        """Writes a `.csv` or a `.json` file. It replaces only a saved curve, or an empty file."""
        suffix = Path(path).suffix.lower()
        if suffix not in (".csv", ".json"):
            raise ValueError(f"Cannot write '{path}': a curve is saved as .csv or .json.")
        files.require_replaceable(path, SAVED)
        text = self.table().csv() if suffix == ".csv" else json.dumps(self.to_dict(), indent=2)
        with files.replacing(path) as scratch:
            scratch.write_text(text, encoding="utf-8", newline="")

    @classmethod
    def load(cls, path: files.PathLike) -> "Curve":
        """Reads a `.json` file that `save` wrote. Import `Curve` from `keras_l0.curves`."""
        try:
            saved = json.loads(Path(path).read_text(encoding="utf-8"))
            if saved["format"] != _FORMAT:
                raise ValueError(f"it has format {saved['format']}; upgrade keras_l0")
            return cls(saved["label"], saved["metric"], [Point(**x) for x in saved["points"]])
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"Cannot read '{path}' as a curve's JSON file: {error}.") from error

    def line(self) -> tuple[str, list[tuple[float, dict[str, float]]]]:
        """The label, and each point's compression with its metrics."""
        return self.label, [(point.compression, point.metrics) for point in self.points]

    def plot(self, metric: str | None = None, ax: Any = None) -> Any:
        """Draws the curve as `keras_l0.plots.curves` does, and returns the axes."""
        from keras_l0._utils import charts

        return charts.against_compression([self.line()], metric or self.metric, ax)


def compression_curve(
    model: keras.Model,
    x: Any,
    y: Any = None,
    *,
    ratios: Iterable[float],
    method: str = "global",
    fine_tune: dict[str, Any] | None = None,
    batch_size: int | None = None,
    seed: int | None = None,
    label: str | None = None,
    verbose: bool = True,
    samples: Any = None,
) -> Curve:
    """Cuts a copy of the model at each ratio and evaluates it. `model` is not changed.

    The loss is reported without this package's penalty, which would fall with every cut. Each copy
    is traced anew, so with many ratios TensorFlow may warn of retracing. The results stand.

    Args:
        model: A compiled, trained model.
        x: Inputs to evaluate on, as `evaluate` takes them. Not a generator: it is read again.
        y: Targets, for arrays.
        ratios: The compressions to cut to. Include 1 for the model as it is.
        method: `"global"`, `"layerwise"` or `"random"`.
        fine_tune: Arguments of `fit` to train with after each cut, such as
            `{"x": x_train, "y": y_train, "epochs": 2}`.
        batch_size: For evaluating arrays.
        seed: For `method="random"`.
        label: The curve's name in a plot. By default, the method.
        verbose: Whether to show a progress bar on standard error.
        samples: Unlabelled inputs that choose each cut and refit what stays, as in `prune`. Take
            them from the training data, and not from `x`.

    >>> model = keras.Sequential([keras.Input((10,)), keras.layers.Dense(10, use_bias=False)])
    >>> model.compile("adam", "mse")
    >>> x = np.random.normal(size=(32, 10))
    >>> curve = compression_curve(model, x, x, ratios=[1, 2, 4], verbose=False)
    >>> [point.nonzero for point in curve.points]
    [100, 50, 25]
    """
    weights.require_built(model)
    evaluation.require_compiled(model)
    ratios = list(ratios) if isinstance(ratios, Iterable) else []
    if not ratios:
        raise ValueError("`ratios` must list at least one compression, such as [1, 2, 4, 8].")
    if fine_tune is not None and not (isinstance(fine_tune, dict) and "x" in fine_tune):
        raise TypeError('`fine_tune` takes arguments of `fit`: {"x": ..., "y": ..., "epochs": 2}.')
    evaluation.require_repeatable(x, *(fine_tune or {}).values())
    cutter = Cutter(model, method)
    for ratio in ratios:
        cutter.check(Goal(ratio))
    source = None if samples is None else Samples(model, samples, MOST_SAMPLES)

    points, metric = [], "loss"
    for ratio in tqdm(ratios, "Pruning", disable=not verbose):
        copy = copying.trainable_copy(model)
        if ratio > 1:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", calibration.POOR)  # The curve shows that.
                options: dict[str, Any] = {"method": method, "seed": seed, "samples": source}
                prune(copy, compression=ratio, verbose=False, **options)
        if fine_tune:
            # As under `Pruning`, fine-tuning is without the l0 term.
            copy.train_function = Trainer(copy, Additions(l0_factor=lambda: 0.0)).step
            with internals.untuned_feeding():
                copy.fit(**{"verbose": 0, **fine_tune})
        for weight in copy.weights:
            weight.regularizer = users_own(weight.regularizer)
        regularizing.retrace(copy)
        metrics = evaluation.results(copy, {"x": x, "y": y, "batch_size": batch_size})
        metric = evaluation.main_name(copy, metrics)
        nonzero = weights.count_nonzero(copy)
        points.append(Point(float(ratio), cutter.parameters / max(nonzero, 1), nonzero, metrics))
    default = method if samples is None else f"{method}, calibrated"
    return Curve(default if label is None else label, metric, points)
