"""From a `Program` to a TFLite file, and the runtimes that run one. It knows nothing of Keras."""
