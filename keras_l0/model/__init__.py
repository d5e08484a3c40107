"""A Keras model as this package sees it: its kernels, faithful copies and loading."""
