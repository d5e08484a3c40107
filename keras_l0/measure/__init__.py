"""Counts, FLOPs, budgets, evaluation and reports."""
