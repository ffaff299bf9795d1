"""The types of results, for annotations: `def check(fit: AnyFit) -> HypothesisTest`.

`AnyFit` is `Fit | GLMFit`. An array is typed `Any`, since it comes back in the library that it was given in. Results
are made by the functions that return them, and may gain fields, so do not construct or subclass these.
"""

from residax.core.generalized import AnyFit, GLMFit
from residax.core.model import Fit
from residax.diagnostics.anova import Anova
from residax.diagnostics.cases import Influence, OutlierTest
from residax.diagnostics.collinearity import GVIF, ConditionIndices
from residax.diagnostics.cutoffs import Cutoffs, Flagged
from residax.diagnostics.distances import RobustDistances
from residax.diagnostics.generalized import BinnedResiduals
from residax.diagnostics.goodness import GoodnessOfFit
from residax.diagnostics.groups import GroupInfluence
from residax.diagnostics.joint import InfluentialSet, JointInfluence
from residax.diagnostics.normality import QQ
from residax.diagnostics.partial import AddedVariable
from residax.diagnostics.robust import RobustFit
from residax.diagnostics.shrinkage import PrincipalComponents, RidgeTrace
from residax.diagnostics.smoothing import Curve, MarginalModel
from residax.diagnostics.stability import BreakTest
from residax.diagnostics.transforms import BoxCox
from residax.engines.bootstrapping import Bootstrap
from residax.engines.envelopes import Envelope
from residax.inference.coefficients import CoefficientTable
from residax.inference.hypothesis import FTest, HypothesisTest
from residax.inference.prediction import Prediction

__all__ = [
    "GVIF",
    "QQ",
    "AddedVariable",
    "Anova",
    "AnyFit",
    "BinnedResiduals",
    "Bootstrap",
    "BoxCox",
    "BreakTest",
    "CoefficientTable",
    "ConditionIndices",
    "Curve",
    "Cutoffs",
    "Envelope",
    "FTest",
    "Fit",
    "Flagged",
    "GLMFit",
    "GoodnessOfFit",
    "GroupInfluence",
    "HypothesisTest",
    "Influence",
    "InfluentialSet",
    "JointInfluence",
    "MarginalModel",
    "OutlierTest",
    "Prediction",
    "PrincipalComponents",
    "RidgeTrace",
    "RobustDistances",
    "RobustFit",
]
