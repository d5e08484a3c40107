"""What a model or a file is run on, and what it gives."""

import numpy as np

Batch = list[np.ndarray]
"""An array for each of a model's inputs, in their flattened order."""
Outputs = list[np.ndarray]
"""For each output, its values for every batch, stacked on a new first axis."""
