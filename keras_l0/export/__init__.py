"""A small compiler from a Keras model to a verified file. `pipeline.py` lists its stages."""
