"""Which channels still matter, given which weights are zero."""

from collections.abc import Callable

import numpy as np

from keras_l0.structure.channels import ChannelGraph, Link, State


def find_constants(
    graph: ChannelGraph, state: State, before_link: Callable[[Link], None] = lambda link: None
) -> None:
    """Fills `state` with the value of every channel that no input can change."""
    for step in graph.steps:
        if step.link:
            before_link(step.link)
        if step.constants:
            with np.errstate(invalid="ignore", over="ignore"):
                values = step.constants(state)
            state.constants[step.output] = np.where(np.isfinite(values), values, np.nan)


def is_connected(graph: ChannelGraph, state: State) -> bool:
    """Whether a path of live weights leads from an input to each of the model's outputs."""
    state.structural = True
    reached = set(graph.inputs)
    for step in graph.steps:
        if any(source in reached for source in step.inputs):
            varies = np.isnan(step.constants(state)) if step.constants else np.array(True)
        else:
            varies = np.array(False)
        if varies.any():
            reached.add(step.output)
        # Constants count as zeros, so that padding does not make them look like signal.
        state.constants[step.output] = np.where(varies, np.nan, np.zeros(len(step.output.ids)))
    return all(output in reached for output in graph.outputs)


def needed_groups(graph: ChannelGraph, state: State, *, legal: bool) -> np.ndarray:
    """For each group, whether removing it would change the outputs even after folding.

    With `legal`, as many more are kept as it takes for every layer to have a valid shape.
    """
    find_constants(graph, state)
    links = list(reversed(graph.links.values()))
    hard = [np.isnan(link.foldable(state)).reshape(link.groups, -1) for link in links]
    needed = graph.pinned()
    while True:
        count = needed.sum()
        for link, unfoldable in zip(links, hard, strict=True):
            wanted = needed[graph.group[link.outputs]].reshape(link.groups, 1, -1)
            read = (state.edges(link) & wanted).any(axis=2) & unfoldable
            needed[graph.group[link.inputs[read.ravel()]]] = True
        if legal and needed.sum() == count:
            make_legal(graph, needed, np.zeros(graph.groups))
        if needed.sum() == count:
            return needed


def make_legal(graph: ChannelGraph, keep: np.ndarray, priority: np.ndarray) -> None:
    """Keeps more groups until no layer is empty and the blocks of grouped convolutions match."""
    sides = [
        graph.group[ids].reshape(link.groups, -1)
        for link in graph.links.values()
        for ids in (link.inputs, link.outputs)
    ]
    linked = {id(link.layer) for link in graph.links.values()}
    sides += [
        graph.group[ids][None] for (key, _), (ids, _) in graph.resizes.items() if key not in linked
    ]
    count = -1
    while keep.sum() != count:
        count = keep.sum()
        for blocks in sides:
            target = max(1, keep[blocks].sum(axis=1).max())
            for block in blocks:
                while keep[block].sum() < target:
                    spare = block[~keep[block]]
                    keep[spare[priority[spare].argmax()]] = True
