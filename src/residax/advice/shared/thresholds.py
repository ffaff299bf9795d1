"""The levels and sizes that a report's questions share. A finding needs both evidence and size.

A number that only one rule or search uses may stand beside it.
"""

# Evidence

# The false-alarm rate of one check, after a Bonferroni correction for all that it tried. A model meets about six
# checks, so nine correct models in ten get no finding.
LEVEL = 0.02
# The same for the test of each case. `robust_fit` marks its outliers at this level too, so that the two agree.
ONE_CASE = 0.025
# For each size of a masked group. It is a bound over all groups of that size, and far from reached, unless there are
# under 20 cases or five for each coefficient.
GROUP, GROUP_OF_FEW = 0.04, 0.008
# A tenth of the first, for a test whose premise is in doubt: that the predictors or the groups' effects are normal,
# or that the order of the rows means anything. Also for a step that makes a remedy longer or harder to read.
STRICT = 0.002
# The level at which readers call an effect significant. A fault that one test has found is confirmed at this level.
SIGNIFICANT = 0.05
# A p-value above this is no hint of an effect, so a change from below 5% to here is more than crossing a line.
NO_HINT = 0.3

# Size

# A share of the residual variance that is worth a coefficient: Cohen's small effect. A 0/1 response keeps only about
# half of the information in the scale behind it, so half of this share counts there.
SMALL_SHARE = 0.02
# A share that is worth a model that is harder to explain: another scale or family, or a spline.
LARGE_SHARE = 0.05
# A standard error or a residual spread that is wrong by a tenth turns a test at 5% into one at 3% or 7.5%.
TENTH = 0.1
# In standard errors. An estimate that moves by less keeps nearly nine tenths of its interval.
SHIFT = 0.5
# One that moves by this much keeps only about three fifths of it.
LARGE_SHIFT = 1.5
# A factor that anyone would call a clear difference. Over a narrower range the logarithm is nearly a straight line,
# variances that differ by less hardly harm least squares, weights that gain less are not worth estimating, and a case
# that is not this much farther out than the rest is part of their tail.
DOUBLE = 2
# The correlation of neighbouring rows. Below it no standard error is wrong by more than about a third, and rows
# that are merely sorted often reach that much.
SERIAL = 0.3
# Beyond this, twenty rows are worth about one, and a series of ordinary length cannot be told from a random walk.
NEAR_UNIT_ROOT = 0.9
# Skewness, and half the excess kurtosis, at which a normal plot bends to the eye.
SHAPE = 0.5
# The textbooks' marks: a Cook's distance that deserves a look, and a variance inflation that triples an error.
COOK = 0.5
INFLATION = 10
# A column of which less than this share of its standard deviation is left may keep only the rounding of four digits.
NOTHING_LEFT = 1e-3
# Huber's mark for a leverage to avoid: the case has more say in its fitted value than all the others.
HIGH_LEVERAGE = 0.5
# With less than this left of 1 - h, the other cases have no say in a case's fitted value.
ALONE = 0.01
# A group stands apart if its leverages, given the other cases, are all this many times the largest of theirs.
APART = 1.25
# The bisquare gives less weight than this beyond 3.3 standard deviations, where one normal error in 1,000 lies.
REJECTED = 0.25
# Standard deviations that hold nearly all ordinary errors.
BULK = 3
# Residuals within this share of the largest are as gross as it is, and cannot be mere effects of its pull.
ALIKE = 0.8
# The share of steps that go one way in a column that was sorted or counts time, and in one that merely has a trend.
NEARLY_ALL, MOSTLY = 0.9, 0.75

# What a reader can take in

# A factor with more levels than this is there to be allowed for, and nobody reads its coefficients. Outside the
# model, a column with more labels than this is an id, and one with fewer is a predictor that the user chose to omit.
MOST_LEVELS = 7
# With fewer groups than this, clustered errors are mostly noise.
FEWEST_GROUPS = 5
# With fewer than this, their tests can be off by half their level or more, and a wild bootstrap is worth the trouble.
FEW_GROUPS = 30
# With fewer df than this, Satterthwaite's approximation is itself rough (Tipton, 2015).
FEWEST_DF = 4
# With this many levels, a factor's dummies take most of a report's time and memory.
WORTH_ABSORBING = 100
# New terms in one remedy. A mean that needs more needs a theory, and not a search.
MOST_TERMS = 2
MOST_FINDINGS = 5
