"""Linear-regression diagnostics in JAX, for one model or a million."""

from residax.core.fitting import add_intercept, fit
from residax.core.model import Fit
from residax.core.status import Status, explain
from residax.diagnostics.cases import *
from residax.diagnostics.inference import coefficient_table, goodness_of_fit
from residax.engines.mapping import map_models

__version__ = "0.1.0"
