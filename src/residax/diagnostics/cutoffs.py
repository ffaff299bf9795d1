"""Thresholds for the case statistics, and the cases that cross them."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from residax.core.generalized import AnyFit, working
from residax.core.records import Record
from residax.core.shapes import AnyArray
from residax.diagnostics import cases
from residax.numerics.distributions import f_isf
from residax.numerics.guards import only, positive, sqrt, tolerances
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Numbers, Sizes, one_of
from residax.runtime.reading.reports import Analysis, fit_of

RULES = ("kutner", "kutner_small", "fox", "heiberger", "r")


class Cutoffs(Record):
    """The value above which each case statistic is flagged; `inf` never flags. Edit one with `replace`.

    Thresholds apply to absolute values; `deleted_sigma` to |s(i)/s - 1|, and `covratio` to |COVRATIO - 1|.
    Each is a number for the model, or an array shaped like `fit.y` with a number for every case.
    """

    leverage: Any
    studentized_residuals: Any
    deleted_sigma: Any
    cooks_distance: Any
    dffits: Any
    dfbetas: Any
    covratio: Any


class Flagged(Record):
    """For each statistic, which cases cross its threshold: (n), but (n, p) for `dfbetas`. `any` joins them all."""

    leverage: AnyArray
    studentized_residuals: AnyArray
    deleted_sigma: AnyArray
    cooks_distance: AnyArray
    dffits: AnyArray
    dfbetas: AnyArray
    covratio: AnyArray
    any: AnyArray


def cutoffs(fit: AnyFit | Analysis, rules: str | Cutoffs = "kutner") -> Cutoffs:
    """The thresholds of a textbook's rules of thumb, for this model's n and p.

    `rules` is "kutner" (large samples), "kutner_small", "fox", "heiberger" or "r" (`influence.measures`).
    Such rules flag several percent of good cases. `calibrate` gives thresholds with a stated error rate.

    >>> print(rx.cutoffs(savings, "fox").leverage.round(2))
    0.2
    """
    return rules if isinstance(rules, Cutoffs) else _by_rule(fit_of(fit), rules)


@kernel(rules=one_of(*RULES))
def _by_rule(fit: AnyFit, rules: str) -> Cutoffs:
    n, p, df = (count.astype(fit.y.dtype) for count in (positive(fit.nobs), fit.rank, positive(fit.df_resid)))
    median = f_isf(jnp.full_like(n, 0.5), p, fit.df_resid)
    bonferroni = cases.bonferroni_critical_value(fit, jnp.full_like(n, 0.05))
    never, per_df = jnp.inf, only(fit.df_resid > 0, 1 / df)
    root = only(fit.df_resid > 0, sqrt(p / df))
    row = {
        "kutner": (2 * p / n, bonferroni, never, median, 2 * sqrt(p / n), 2 / sqrt(n), never),
        "kutner_small": (2 * p / n, bonferroni, never, median, 1, 1, never),
        "fox": (2 * p / n, 2, never, 4 * per_df, 2 * root, 2 / sqrt(n), 3 * p / n),
        "heiberger": (2 * p / n, 3, 0.05, 1, 2 * sqrt((p - 1) / n), 2 / sqrt(n), never),
        "r": (3 * p / n, never, never, median, 3 * root, 1, 3 * p * per_df),
    }[rules]
    return Cutoffs(*(only(fit.nobs > 0, jnp.asarray(limit, n.dtype)) for limit in row))


def magnitudes(fit: AnyFit) -> Cutoffs:
    """Each case statistic as it is compared with its threshold."""
    return Cutoffs(
        leverage=cases.leverage(fit),
        studentized_residuals=jnp.abs(cases.studentized_residuals(fit)),
        deleted_sigma=jnp.abs(cases.deleted_sigma(fit) / working(fit).sigma - 1),
        cooks_distance=cases.cooks_distance(fit),
        dffits=jnp.abs(cases.dffits(fit)),
        dfbetas=jnp.abs(cases.dfbetas(fit)),
        covratio=jnp.abs(cases.covratio(fit) - 1),
    )


def flag(fit: AnyFit | Analysis, rules: str | Cutoffs = "kutner") -> Flagged:
    """The cases beyond the thresholds of `rules`: a name as in `cutoffs`, or a `Cutoffs` record.

    Inequalities are strict, NaN is never flagged, and leverage 1 is flagged under any finite threshold.

    >>> strict = rx.cutoffs(savings, "fox").replace(leverage=0.5)
    >>> np.flatnonzero(rx.flag(savings, strict).leverage)
    array([48])
    """
    return _beyond(fit_of(fit), **vars(cutoffs(fit, rules)))


class _Threshold(Numbers):
    """A number for each case, or one for the model, which gets a case axis of length 1."""

    def read(self, value: Any, name: str, sizes: Sizes, batch: tuple[int, ...]) -> Any:
        array = self.convert(jnp.inf if value is None else value, name)
        n, shape = sizes["n"][0], array.shape
        if len(shape) <= len(batch) and all(a in (1, b) for a, b in zip(shape[::-1], batch[::-1], strict=False)):
            return array[..., None]
        if shape[-1] != n:
            raise ValueError(
                f"The threshold `{name}` must be one number for each model, shape {batch}, "
                f"or for each case, shape {(*batch, n)}; got {shape}."
            )
        return array


@kernel(**dict.fromkeys(Cutoffs.__annotations__, _Threshold("cases")))
def _beyond(
    fit: AnyFit,
    leverage: Array,
    studentized_residuals: Array,
    deleted_sigma: Array,
    cooks_distance: Array,
    dffits: Array,
    dfbetas: Array,
    covratio: Array,
) -> Flagged:
    size = magnitudes(fit)
    # In a balanced design a leverage can equal its threshold, and rounding must not decide.
    remote = size.leverage > leverage * (1 + 4 * tolerances(leverage).noise)
    single = {
        "leverage": remote | ((size.leverage == 1) & jnp.isfinite(leverage)),
        "studentized_residuals": size.studentized_residuals > studentized_residuals,
        "deleted_sigma": size.deleted_sigma > deleted_sigma,
        "cooks_distance": size.cooks_distance > cooks_distance,
        "dffits": size.dffits > dffits,
        "covratio": size.covratio > covratio,
    }
    by_column = size.dfbetas > dfbetas[:, None]
    return Flagged(**single, dfbetas=by_column, any=jnp.stack(list(single.values())).any(0) | by_column.any(1))
