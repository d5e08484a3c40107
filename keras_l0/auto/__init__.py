"""Reaches a ratio with no tuning: steering, distillation and `compress`."""
