"""Keeps a path through the network when magnitudes alone would cut it in two."""

from collections.abc import Mapping

import numpy as np

from keras_l0.structure.channels import ChannelGraph


def best_path(graph: ChannelGraph, scores: Mapping[int, np.ndarray]) -> dict[int, int]:
    """One entry of each kernel, such that together they lead from an input to the outputs.

    Walks back from the outputs, taking each kernel's best entry into a channel already on the
    path. `scores` and the resulting flat indices are keyed by the kernel's `id`.
    """
    on_path = graph.pinned()
    chosen = {}
    for key, link in reversed(graph.links.items()):
        wanted = on_path[graph.group[link.outputs]].reshape(link.groups, 1, -1)
        if key not in scores:
            on_path[graph.group[link.inputs]] |= wanted.any()
            continue
        blocks = link.blocks(scores[key])
        best = np.unravel_index(np.where(wanted | ~wanted.any(), blocks, -2).argmax(), blocks.shape)
        chosen[key] = int(link.blocks(np.arange(blocks.size).reshape(scores[key].shape))[best])
        on_path[graph.group[link.inputs.reshape(link.groups, -1)[best[1], best[2]]]] = True
    for piece in graph.depthwise:
        if (score := scores.get(id(piece.variable))) is not None:
            wanted = on_path[graph.group[piece.ids]][:, None]
            chosen[id(piece.variable)] = int(np.where(wanted | ~wanted.any(), score, -2).argmax())
    return chosen
