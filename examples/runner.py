"""What the experiments and the training benchmarks share: options, seeds, resuming and results.

Every finished run is a JSON file in the output folder and is not run again, so a command that was
interrupted carries on, and several processes can share the seeds between them.
"""

import argparse
import json
import os
import re
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import keras

from examples import datasets
from keras_l0._utils import files
from keras_l0._utils.tables import Table, Value
from keras_l0.model import internals

Run = dict[str, Any]
T = TypeVar("T")


@dataclass(frozen=True)
class Setting:
    """The size of an experiment.

    `width` scales a network's filters, `examples` limits its data, and `halved` halves the sides of
    its images.
    """

    data: str
    epochs: int
    seeds: int = 3
    width: float = 1.0
    examples: int | None = None
    halved: bool = False


TINY = Setting("digits", epochs=2, seeds=1, width=1 / 32, examples=128)


class Runner:
    """Parses the command line, for a script whose `settings` are named by `--setting`.

    Scripts with the same `pool` have the same settings, and reuse each other's runs.
    `arguments` are further flags, whose values are in `args`.
    """

    def __init__(
        self,
        name: str,
        doc: str | None,
        pool: str = "",
        arguments: dict[str, dict[str, Any]] | None = None,
        **settings: Setting,
    ) -> None:
        settings.setdefault("tiny", TINY)
        parser = argparse.ArgumentParser(
            description=doc, formatter_class=argparse.RawTextHelpFormatter
        )
        parser.add_argument("--setting", choices=settings, default=next(iter(settings)))
        parser.add_argument("--seeds", type=int, nargs="+", help="by default, the setting's")
        parser.add_argument("--epochs", type=int, help="by default, the setting's")
        parser.add_argument("--only", default="", help="a pattern for the rows to run")
        parser.add_argument(
            "--validation", action="store_true", help="try all candidates, without the test set"
        )
        parser.add_argument(
            "--precision",
            choices=["mixed_bfloat16", "mixed_float16"],
            help="faster on a recent GPU, and the first on some processors",
        )
        parser.add_argument(
            "--data", type=Path, help="a folder with mnist.npz and so on, in place of a download"
        )
        parser.add_argument("--output", type=Path, default=Path("results"))
        for flag, options in (arguments or {}).items():
            parser.add_argument(flag, **options)
        self.args = args = parser.parse_args()
        if args.precision:
            keras.config.set_dtype_policy(args.precision)
        self.setting = settings[args.setting]
        self.setting = replace(self.setting, epochs=args.epochs or self.setting.epochs)
        self.name, self.tiny = args.setting, args.setting == "tiny"
        self.seeds = args.seeds or list(range(self.setting.seeds))
        self.validation, self._only = args.validation, args.only
        variant = [
            args.setting,
            args.epochs and f"{args.epochs}-epochs",
            args.precision,
            args.validation and "validation",
        ]
        self.folder = args.output / "-".join(filter(None, [name, *variant]))
        self._runs = args.output / "runs" / "-".join(filter(None, [pool or name, *variant]))
        for folder in (self.folder, self._runs):
            folder.mkdir(parents=True, exist_ok=True)
        self.rows: dict[str, list[Run]] = {}

    @cached_property
    def data(self) -> datasets.Data:
        return self.prepared(datasets.load(self.setting.data, self.args.data))

    def prepared(self, data: datasets.Data) -> datasets.Data:
        data = data.for_validation() if self.validation else data
        data = datasets.Data(*(part[: self.setting.examples] for part in data))
        return data.halved() if self.setting.halved else data

    def sweep(self, *values: T) -> tuple[T, ...]:
        """All the values, or in the tiny setting the first."""
        return values[:1] if self.tiny else values

    def candidates(self, chosen: T, *others: T) -> tuple[T, ...]:
        """The chosen one, or on the validation split, all of them."""
        return (chosen, *others) if self.validation else (chosen,)

    def path(self, label: str, seed: int, suffix: str) -> Path:
        return Path(self._runs, re.sub(r"[^\w.+]+", "-", f"{label} seed {seed}") + suffix)

    def row(self, label: str, job: Callable[[int], Run], once: bool = False) -> list[Run]:
        """The results of `job(seed)` for each seed, or `once` if chance plays no part in it."""
        runs = []
        for seed in self.seeds[: 1 if once else None]:
            path = self.path(label, seed, ".json")
            if not path.exists() and re.search(self._only, label):
                print(f"Running {label}, seed {seed}", file=sys.stderr, flush=True)
                keras.utils.set_random_seed(seed)
                start = time.perf_counter()
                with internals.untuned_feeding():
                    run = job(seed) | {"seed": seed, "seconds": time.perf_counter() - start}
                with files.replacing(path) as scratch:
                    scratch.write_text(json.dumps(run))
            if path.exists():
                runs.append(json.loads(path.read_text()))
        if runs:
            self.rows[label] = runs
        return runs

    def saved(self, label: str, seed: int, train: Callable[[Any], keras.Model]) -> Path:
        """The file of a model that is trained once. `train` gets a callback that lets it resume."""
        path = self.path(label, seed, ".keras")
        if not path.exists():
            keras.utils.set_random_seed(seed)
            backup = keras.callbacks.BackupAndRestore(str(self.path(label, seed, ".backup")))
            model = train(backup)
            with files.replacing(path) as scratch:
                model.save(scratch)
        keras.utils.set_random_seed(seed)  # So that what follows is the same after a restart.
        return path

    def model(self, label: str, seed: int, train: Callable[[Any], keras.Model]) -> keras.Model:
        """That model as plain Keras opens it, with nothing to hold its zeros or its budget."""
        return keras.saving.load_model(self.saved(label, seed, train))

    def finish(self, columns: Sequence[str], published: dict[str, str] | None = None) -> None:
        """Writes `results.json` and `table.md`, and prints each row's mean and range.

        A row gets the `published` figure whose key starts its label.
        """

        def beside(label: str) -> list[str]:
            found = (text for key, text in (published or {}).items() if label.startswith(key))
            return [next(found, "")] if published else []

        rows: list[list[Value]] = [
            [
                label,
                len(runs),
                *(summary([run[column] for run in runs if column in run]) for column in columns),
                *beside(label),
            ]
            for label, runs in self.rows.items()
        ]
        table = Table(["", "seeds", *columns, *(["published"] if published else [])], rows).text()
        context = asdict(self.setting) | {
            "validation": self.validation,
            "precision": self.args.precision or "float32",
            "backend": keras.backend.backend(),
            "cores": os.cpu_count(),
        }
        results = json.dumps({"setting": context, "rows": self.rows}, indent=1)
        (self.folder / "results.json").write_text(results)
        (self.folder / "table.md").write_text(table + "\n")
        print(table)


def summary(values: list[float]) -> str:
    if len(set(values)) < 2:
        return "".join(map(_rounded, values[:1]))
    low, mean, high = (_rounded(pick(values)) for pick in (min, statistics.fmean, max))
    return f"{mean} ({low} to {high})"


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
