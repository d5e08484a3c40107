"""Compiles an int8 graph to plain C that skips zeros, and runs and measures that C."""
