"""Prunes during training: the callbacks, steering, the trainer and `compress`."""
