class ExportError(ValueError):
    """The model cannot be converted, or the file made from it failed its check."""
