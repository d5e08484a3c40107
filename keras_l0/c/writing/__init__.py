"""Writes the source and the header of a plan."""
