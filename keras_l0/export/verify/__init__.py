"""Runs a program in a real runtime, and compares what it gives with the user's model."""
