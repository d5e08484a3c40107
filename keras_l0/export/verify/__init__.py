"""Runs what was built in a real runtime, and compares its outputs with the user's model."""
