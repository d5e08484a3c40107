"""A layer's weights as a matrix, and the bytes that this becomes in flash."""
