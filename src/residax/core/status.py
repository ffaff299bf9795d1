"""What can go wrong with one model's values."""

import enum


class Status(enum.IntFlag):
    """Bit flags in `Fit.status`, which is 0 when all is well. Test one with `fit.status & Status.ALIASED`."""

    MISSING_ROWS = 1
    ALIASED = 2
    UNIT_LEVERAGE = 4
    PERFECT_FIT = 8
    TOO_FEW_CASES = 16
    ILL_CONDITIONED = 32
    INVALID_INPUT = 64
    NOT_CONVERGED = 128
