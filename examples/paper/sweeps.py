"""What experiments 4 and 5 share: several strengths, each cut to several ratios, not fine-tuned."""

from collections.abc import Sequence
from functools import partial

from matplotlib import pyplot

from examples import figures
from examples.paper.scheme import Norm, Scheme
from examples.runner import Run


def sweep(scheme: Scheme, published: dict[Norm, str], ratios: Sequence[float]) -> None:
    """`published` has each penalty at full width, with the paper's result for it."""
    runner = scheme.runner
    cuts = (1, *runner.sweep(*ratios))

    def job(penalty: Norm, seed: int) -> Run:
        # A narrower network has fewer weights, so each has to cost more.
        scaled = penalty.scaled(runner.setting.width**-2)
        return scheme.curve(scheme.trained(scaled, seed), cuts, seed)

    for penalty in runner.sweep(*published):
        runner.row(str(penalty), partial(job, penalty))
    figure, ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")
    figures.curves(ax, runner.rows, cuts)
    ax.set(title=f"{scheme.name}, width {runner.setting.width:g}", yscale="linear")
    figure.savefig(runner.folder / "curves.png", dpi=80)
    runner.finish([f"{x:g}x" for x in cuts], {str(key): text for key, text in published.items()})
