"""From a Keras model to a verified file: `build` makes the program, and `verify/` judges it."""
