class ExportError(ValueError):
    """A `ValueError`: the model does not convert, or its file fails a check or a limit."""
