"""Converts a model to TFLite, re-encodes its weights, and verifies the file."""
