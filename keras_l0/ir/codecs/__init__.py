"""Ways to store an array with many zeros or few values.

Each is a module of pure functions: `encode` and `decode`, `nbytes` for what an encoded array takes
in a file, and `describe` for its layout in the report.
"""
