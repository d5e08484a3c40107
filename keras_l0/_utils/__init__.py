"""Atomic files, tables, charts, quiet logs and back-end helpers. Nothing about models."""
