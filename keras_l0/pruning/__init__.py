"""Chooses which weights to keep, and holds the rest at zero."""
