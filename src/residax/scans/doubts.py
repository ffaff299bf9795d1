"""Where a GLM's Wald or likelihood test is known to mislead a scan, and what to use instead."""

from collections.abc import Iterator

import numpy as np

from residax.core.status import Status
from residax.frames.wording import counted, number
from residax.scans.results import Columns

_FEW_DF = 50  # with fewer, a theta for each column makes a test at 5% reject well over 6%
_OVERDISPERSED = 1.2  # so does a variance that is this many times the Poisson's
_CHANCE = 3  # standard errors


def doubts(family: str, test: str, found: Columns, one_response: bool) -> Iterator[str]:
    fitted = (found["df"] > 0) & (found["status"] & int(Status.NOT_CONVERGED) == 0)
    if fitted.any():
        df, ratio = np.median(found["df"][fitted]), np.median(found["pearson"][fitted] / found["df"][fitted])
        error, harm = np.sqrt(2 / df / (1 if one_response else fitted.sum())), f'test="{test}" reports many false hits'
        if family == "negative_binomial" and df < _FEW_DF and not one_response:
            yield f'With {df:.0f} residual df, each column\'s theta is too uncertain, so {harm}. Use test="moderated".'
        if family == "poisson" and ratio > _OVERDISPERSED * (1 + _CHANCE * error):
            better = 'family="quasipoisson"' if one_response else 'test="moderated"'
            yield f"The counts vary {number(ratio)} times as much as Poisson ones, so {harm}. Use {better}."
    lost = np.isnan(found["pvalue"]) & (found["status"] & int(Status.SEPARATION) > 0)
    if test == "wald" and lost.any():
        yield (
            f"Because of separation, there is no Wald test for {counted(int(lost.sum()), 'column')}, which may hold "
            'the strongest effects. Use test="likelihood".'
        )
