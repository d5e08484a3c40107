"""A device's limits, what a model costs against them, and the search that meets them."""

from keras_l0.budget.limits import Budget, is_number, require_budget, warn_of_no_need
from keras_l0.budget.meter import Meter
from keras_l0.budget.search import largest_within

__all__ = ["Budget", "Meter", "is_number", "largest_within", "require_budget", "warn_of_no_need"]
