"""What a model or a file is run on, what it gives, and the shapes of those."""

import numpy as np

Shape = tuple[int, ...]
PartialShape = tuple[int | None, ...]
"""None stands for a size that is left open."""
Batch = list[np.ndarray]
"""An array for each of a model's inputs, in their flattened order."""
Outputs = list[np.ndarray]
"""For each output, its values for every batch, stacked on a new first axis."""
