"""Chooses how each step is computed, and where each buffer is."""
