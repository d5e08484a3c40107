"""Finds the largest cut of a model that is within a `Budget`. `planner.py` is the way in."""
