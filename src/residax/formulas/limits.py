"""How large a formula may be. A few characters can ask for more terms than any machine holds."""

MOST_TERMS = 10_000
MOST_PAIRS = 1_000_000  # of terms, that one product may multiply before it drops the repeats
MOST_COLUMNS = 10_000
MOST_CROSSED_FACTORS = 8  # in a term that lacks its lower terms. The time to encode it grows sixfold with each
DEEPEST_BRACKETS = 50
LONGEST_RANGE = 10_000_000
HIGHEST_DEGREE = 100
MOST_BASIS_COLUMNS = 1_000
