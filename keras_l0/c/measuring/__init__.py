"""Builds the C, runs it on this computer or on an emulated core, and counts what it takes."""
