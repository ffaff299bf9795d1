"""The levels of a report's tests, and the definitions that its questions share. A rule's sizes stand beside it."""

from scipy import special

# The false-alarm rate of one check, after a Bonferroni correction for all that it tried. A model meets about six
# checks, so nine correct models in ten get no finding.
LEVEL = 0.02
# The gain in twice the log-likelihood with which one coefficient passes such a test.
DECISIVE = float(special.chdtri(1, LEVEL))
# The level for the test of each case. `robust_fit` marks its outliers at this level too, so that the two agree.
ONE_CASE = 0.025
# For a test whose premise is in doubt, such as normal predictors or a meaningful order of the rows, and for a step
# that makes a remedy harder to read.
STRICT = 0.002
# The level at which readers call an effect significant. A fault that one test has found is confirmed at this level.
SIGNIFICANT = 0.05
# A p-value above this is no hint of an effect, so a change from below 5% to here is more than crossing a line.
NO_HINT = 0.3

# A variable with more labels than this is an id. In the model it is there to be allowed for, and is not read.
MOST_LEVELS = 7
# With fewer groups than this, cluster-robust standard errors are mostly noise.
FEWEST_GROUPS = 5
