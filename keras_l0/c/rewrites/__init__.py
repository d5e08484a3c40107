"""Edits a program, without changing its results, into what the rules expect."""
