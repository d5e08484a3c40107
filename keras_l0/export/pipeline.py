"""One export, from a Keras model to a verified program."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import keras
import numpy as np

from keras_l0 import ir
from keras_l0.errors import ExportError
from keras_l0.export import advice
from keras_l0.export.candidates import Candidates, Recipe, has_layer
from keras_l0.export.form import Form
from keras_l0.export.frontend import converter, source, tracing
from keras_l0.export.frontend.inputs import Inputs
from keras_l0.export.frontend.source import Convert, Source
from keras_l0.export.quantization.quantizer import CLIPS, Mend
from keras_l0.export.targets import Built
from keras_l0.export.verify import expected, layer_errors
from keras_l0.export.verify.judge import Judge, Verdict
from keras_l0.export.verify.kinds import kinds_of
from keras_l0.tflite import litert

_LONG_LOOP = 32
"""Converting takes about a second for each few steps of an unrolled layer."""
_TOO_FEW = (
    "The file's ranges come from {} example(s), too few to tell whether it does the model's job. "
    "It clips every value beyond theirs. Pass a few hundred real inputs as `samples`."
)
_STREAMS = (
    "The file keeps its state between calls, starting from zero. It was checked on the samples as "
    "one sequence. To reset it, make a new interpreter, or call `Reset()` in TFLite Micro."
)


@dataclass(frozen=True)
class Compiled:
    """A finished program, and what the user should know of it.

    Attributes:
        source: The float32 program that it was made from.
        warnings: Notes that must not be missed.
    """

    built: Built
    source: Source
    verdict: Verdict
    layer_errors: dict[str, float]
    arena_bytes: int | None
    notes: list[str]
    warnings: list[str]


def compile_model(
    model: keras.Model,
    inputs: Inputs,
    form: Form,
    kept: Collection[str] = (),
    tolerance: float | None = None,
    limit: int | None = None,
) -> Compiled:
    """Every stage of an export, in order. Each check is against what `model` itself predicts.

    A more exact file is given up where only a plainer one is within `limit` bytes.
    """
    wanted = expected.keras_outputs(model, inputs)

    def judge_for(program: ir.Program) -> Judge:
        kinds, strays = kinds_of(program.main, model), np.zeros(len(wanted[0]), bool)
        return Judge(wanted, kinds, inputs.are_real, tracing.half_types(model), tolerance, strays)

    def convert(one: keras.Model, inputs: Inputs) -> ir.Program:
        program = converter.convert(one, inputs)
        judge_for(program).require_same(litert.run(program, inputs.batches()))
        return program

    floats = source.smallest(model, inputs, convert, kept)  # Shrink and convert.
    _require_present(floats.program, kept)
    errors = []
    for program in with_and_without_loops(floats, inputs, form, convert):
        try:
            candidates = Candidates(program, inputs, judge_for(program), form)  # Calibrate.
            recipe = candidates.mended(Recipe(form, frozenset(kept)))  # Choose how to quantize.
            recipe, notes = _within(candidates, recipe, limit)
            warnings = advice.if_never_cut(model)
            built = candidates.built(recipe)  # Quantize, and run the target's passes.
            return _verified(candidates, recipe, built, floats, notes, warnings)
        except ExportError as error:
            errors.append(error)
    raise errors[0]


def with_and_without_loops(
    floats: Source, inputs: Inputs, form: Form, convert: Convert
) -> Iterator[ir.Program]:
    """The program with its recurrent layers as loops and unrolled, the better way first."""
    steps = source.longest_loop(floats.program)
    is_short = steps is not None and 0 < steps <= _LONG_LOOP
    gains = form.target.is_static or form.is_calibrated or (inputs.is_stream and steps == 1)
    may_unroll = is_short and not inputs.has_free_sizes and gains
    # In LiteRT an unrolled int8 layer is faster, and its batch size is free.
    is_loop_first = not may_unroll or (steps or 0) > form.target.most_unrolled
    if is_loop_first:
        yield floats.program
    if may_unroll and (unrolled := source.unrolled(floats, inputs, convert)) is not None:
        yield unrolled
    if not is_loop_first:
        yield floats.program


def _require_present(program: ir.Program, kept: Collection[str]) -> None:
    if kept and not any(has_layer(op, kept) for _, op in program.ops()):
        present = list(dict.fromkeys(op.layer for _, op in program.ops()))
        raise ExportError(
            f"`keep_float` names {sorted(kept)}, and the file has no operator of those: they do "
            f"nothing at inference, or are folded into a neighbour. Name one of {present[:20]}."
        )


def _within(candidates: Candidates, recipe: Recipe, limit: int | None) -> tuple[Recipe, list[str]]:
    """The recipe to use under a budget's limit, with notes on its mends and what they cost."""

    def size(one: Recipe) -> int:
        return one.form.target.cost(candidates.built(one).program).flash

    notes = [mend.value for mend in Mend if mend in recipe.plan]
    if recipe.plan - CLIPS:
        plain = candidates.mended(recipe, among=CLIPS)
        least, most = size(plain), size(recipe)
        if limit is not None and least <= limit < most and not candidates.trial(plain).is_refused:
            note = f"A more exact file takes {most:,} bytes, and the model's budget is {limit:,}."
            return plain, [note, *(mend.value for mend in Mend if mend in plain.plan)]
        if most > least:
            notes.append(
                f"That takes {most - least:,} more bytes, which a `Budget` may not have counted."
            )
    return recipe, notes


def _verified(
    candidates: Candidates,
    recipe: Recipe,
    built: Built,
    floats: Source,
    notes: list[str],
    warnings: list[str],
) -> Compiled:
    """Runs the finished file in LiteRT and in its own runtime, and refuses a useless one."""
    form, inputs = recipe.form, candidates.inputs
    verdict = worst = candidates.verdict(recipe)
    ran = form.target.run(built, inputs)
    if ran.outputs is not None:
        chosen = inputs.chosen(ran.most)
        if (there := candidates.judge(ran.outputs, form.quantize, chosen)).is_worse:
            # It has seen fewer samples, so it counts only if LiteRT does better on those very ones.
            outputs = litert.run(built.runnable, inputs.batches(ran.most))
            here = candidates.judge(outputs, form.quantize, chosen)
            if there.is_refused > here.is_refused or there.loss > here.loss + 1:
                worst = max(verdict, there, key=lambda x: (x.is_refused, x.loss))
    errors = {}
    if form.quantize:
        batches = inputs.batches(litert.few(built.program))
        errors = layer_errors.measure(candidates.quantizer.floats, built.runnable, batches)
    if worst.is_worse:
        cause = advice.explain(candidates, recipe, errors) if form.quantize else ""
        if worst.is_refused:
            raise ExportError(
                f"{worst.finding}, so nothing was written. {cause} To have the file all the same, "
                "pass a larger `tolerance`, such as 1."
            )
        warnings = [*warnings, f"{worst.finding}. {cause}".strip()]
    if form.is_calibrated and any(x.verdict == "unjudged" for x in verdict.agreement.values()):
        warnings = [*warnings, _TOO_FEW.format(len(inputs.examples[0]))]
    if form.int8_io:
        ends = built.program.main.inputs + built.program.main.outputs
        if names := ", ".join(tensor.name for tensor in ends if tensor.is_float):
            notes = [
                *notes,
                f"Still float32, as it holds ids or codes that int8 would round: {names}.",
            ]
    if inputs.is_stream:
        notes = [*notes, _STREAMS]
    notes = [*warnings, *inputs.notes, *notes, *built.notes, *ran.notes, *floats.notes]
    return Compiled(built, floats, verdict, errors, ran.arena_bytes, notes, warnings)
