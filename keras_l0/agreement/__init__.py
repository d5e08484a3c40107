"""Compares the outputs of a file or a pruned model with those of its original."""
