"""Cuts with no training, to a ratio or a budget: `prune` and `prune_neurons`."""
