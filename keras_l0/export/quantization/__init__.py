"""From a float32 `Program` to an integer one: ranges, scales, and what stays float."""
