"""The textbooks' rules of thumb."""

import dataclasses
from typing import Any, Self

import numpy as np
from scipy import stats

from residax.reference._algebra import Result, choose, or_nan
from residax.reference._either import dispersion_df, influence, sigma


@dataclasses.dataclass(frozen=True, eq=False)
class Cutoffs:
    """Thresholds, with the fields of `residax.Cutoffs`. Either class will do for `flag`."""

    leverage: Any
    studentized_residuals: Any
    deleted_sigma: Any
    cooks_distance: Any
    dffits: Any
    dfbetas: Any
    covratio: Any

    def replace(self, **changes: Any) -> Self:
        """A copy with the given fields changed."""
        return dataclasses.replace(self, **changes)


def cutoffs(fit: Any, rules: str | Cutoffs = "kutner") -> Cutoffs:
    """The thresholds of "kutner", "kutner_small", "fox", "heiberger" or "r"."""
    if not isinstance(rules, str):
        return Cutoffs(**vars(rules))
    n, p, df = or_nan(fit.nobs), fit.rank, or_nan(fit.df_resid)
    median, never = stats.f.median(p, df), Cutoffs(*[np.inf] * 7)
    large = never.replace(leverage=2 * p / n, dfbetas=2 / np.sqrt(n))
    kutner = large.replace(
        studentized_residuals=stats.t.isf(0.025 / n, dispersion_df(fit) - 1),
        cooks_distance=median,
        dffits=2 * np.sqrt(p / n),
    )
    table = {
        "kutner": kutner,
        "kutner_small": kutner.replace(dffits=1.0, dfbetas=1.0),
        "fox": large.replace(
            studentized_residuals=2.0, cooks_distance=4 / df, dffits=2 * np.sqrt(p / df), covratio=3 * p / n
        ),
        "heiberger": large.replace(
            studentized_residuals=3.0, deleted_sigma=0.05, cooks_distance=1.0, dffits=2 * np.sqrt(max(p - 1, 0) / n)
        ),
        "r": never.replace(
            leverage=3 * p / n, cooks_distance=median, dffits=3 * np.sqrt(p / df), dfbetas=1.0, covratio=3 * p / df
        ),
    }
    chosen = choose(table, rules, "rules")
    return chosen if fit.nobs else Cutoffs(*[np.nan] * 7)


def flag(fit: Any, rules: str | Cutoffs = "kutner") -> Result:
    """Which cases cross each threshold, and `any` of them."""
    values = dict(vars(influence(fit)))
    values.update(deleted_sigma=values["deleted_sigma"] / sigma(fit) - 1, covratio=values["covratio"] - 1)
    limits = {name: np.inf if limit is None else limit for name, limit in vars(cutoffs(fit, rules)).items()}
    flags = {name: (limit < np.abs(values[name]).T).T for name, limit in limits.items()}
    h, limit = values["leverage"], limits["leverage"]
    flags["leverage"] = (h > limit * (1 + 1e-14)) | ((h == 1) & np.isfinite(limit))
    return Result(**flags, any=np.column_stack(list(flags.values())).any(axis=1))
