"""Groups of cases that hide each other from the tests of one case.

`robust_fit` takes seconds to compile, which is too long for a first report. So the host steers a small search for least
trimmed squares, and a group counts only if an F test that allows for the search rejects it.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from residax.advice.shared.thresholds import ONE_CASE
from residax.advice.shared.trials import Trials, try_fits
from residax.core.generalized import GLMFit
from residax.core.model import Fit
from residax.core.padding import padded_width
from residax.diagnostics.evidence import Cases

# The level for each size of a group. It is a bound over all such groups, and far from reached if the fit `is_roomy`.
_LEVEL, _LEVEL_IF_CRAMPED = 0.04, 0.008
_APART = 1.25  # a group's leverages, given the other cases, are all this many times the largest of theirs
_SAMPLE = 1024
_REFINED = 8192
_STARTS = 64
_NARROW = 16  # columns. With more, a random start is hardly ever free of outliers
_FINALISTS = 32
_STEPS = 4
_MOST_WORK = 2e7  # rows times columns squared


class Masked(NamedTuple):
    rows: np.ndarray = np.empty(0, int)  # worst first
    pvalue: float = 1  # that allows for the search
    apart: bool = False  # in its predictors
    remote: np.ndarray = np.empty(0, int)  # all the cases that are remote in their predictors, good or bad


class _Cases(NamedTuple):
    X: np.ndarray
    y: np.ndarray

    @property
    def width(self) -> int:
        return padded_width(*self.X.shape)

    def fit(self, masks: Sequence[np.ndarray] | np.ndarray) -> Trials:
        return try_fits(((self.X, self.y, mask) for mask in masks), len(self.y), self.width)


def log_choices(n: int, k: Any, apart: Any) -> Any:
    """The log of how many groups of k cases a search could find. Few stand apart in their predictors."""
    every = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
    return np.where(apart, np.minimum(every, np.log(n * np.maximum(k, 1))), every)


def is_roomy(fit: Fit | GLMFit) -> bool:
    """Rousseeuw's rule for a high-breakdown fit: five cases for each coefficient."""
    return bool(fit.nobs >= max(20, 5 * fit.rank))


def _is_searchable(n: int, p: int) -> bool:
    return p > 0 and n >= 2 * p + 4 and min(n, _SAMPLE) * p**2 <= _MOST_WORK


def _chosen(leverage: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The cases to search. Among many, a small group can hide only in those of most leverage."""
    if len(leverage) <= _SAMPLE:
        return np.arange(len(leverage))
    return np.union1d(np.argpartition(-leverage, 64)[:64], rng.choice(len(leverage), _SAMPLE - 64, replace=False))


def suspects_of(fit: GLMFit, cases: Cases, linked: np.ndarray | None) -> Iterator[tuple[np.ndarray, bool]]:
    """Groups for a GLM to judge, and whether each is remote. `linked` has the responses on the scale of the link."""
    rows, rng = np.flatnonzero((cases.leverage > 0) & (cases.slack > 0)), np.random.default_rng(0)
    if _is_searchable(len(rows), int(fit.rank)):
        rows = rows[_chosen(cases.leverage[rows], rng)]
        sample = _Cases(np.where(np.isnan(fit.coef), 0, fit.X[rows]), (fit.y if linked is None else linked)[rows])
        remote = _remote(sample, sample.X)
        yield rows[remote], True
        if linked is not None:
            yield rows[_suspects(sample, int(fit.rank), cases.pearson[rows], remote, rng)], False


def masked_group(fit: Fit, cases: Cases) -> Masked:
    """For a fit of NumPy arrays."""
    rows = np.flatnonzero(fit.mask & (cases.slack > 0))
    n, p = len(rows), int(fit.rank)
    if not (_is_searchable(n, p) and fit.sigma > 0):
        return Masked()
    alpha = _LEVEL if is_roomy(fit) else _LEVEL_IF_CRAMPED
    X, root, rng = np.where(np.isnan(fit.coef), 0, fit.X[rows]), np.sqrt(fit.weights[rows]), np.random.default_rng(0)
    every, chosen = _Cases(X * root[:, None], fit.y[rows] * root), _chosen(cases.leverage[rows], rng)
    sample = _Cases(every.X[chosen], every.y[chosen])
    remote = _remote(sample, X[chosen])
    suspects = _suspects(sample, p, cases.pearson[rows[chosen]], remote, rng)
    group, judged = (_confirm(sample, start, alpha) for start in (suspects, remote))
    # A tight group of remote cases can win even the trimmed fit. The cases that are not remote then decide.
    if len(judged.rows) > 1 and not np.isin(judged.rows, group.rows).all():
        both = _confirm(sample, remote | suspects, alpha)
        group = both if np.isin(judged.rows, both.rows).all() else judged
    if n > _SAMPLE and len(group.rows):
        suspects = np.ones(n, bool)
        suspects[np.delete(chosen, group.rows)] = False
        if n > _REFINED:  # the sample has settled that there is a group, and one more fit finds its cases
            t = _surprises(every, suspects)
            group = group._replace(rows=np.flatnonzero(t)[np.argsort(-t[t > 0])])
        else:
            group = _confirm(every, suspects, alpha)
    # Among many dummies, any cases that are left out seem to stand apart.
    apart = group.apart and 2 * remote[group.rows].sum() > len(group.rows) if n <= _SAMPLE else group.apart
    return group._replace(rows=rows[group.rows], apart=bool(apart), remote=rows[chosen[remote]])


def _remote(cases: _Cases, X: np.ndarray) -> np.ndarray:
    """The cases far from the most concentrated half, in the columns that take many values."""
    n, centre = len(X), np.median(X, axis=0)
    spread = np.quantile(np.abs(X - centre), 0.4, axis=0)
    varied = (spread > 0) & np.any((X.min(axis=0) < X) & (X.max(axis=0) > X), axis=0)
    if not (k := int(varied.sum())):
        return np.zeros(n, bool)
    Z = (X - centre)[:, varied] / spread[varied]
    design, half, width = np.column_stack([np.ones(n), Z]), (n + k + 1) // 2, max(cases.width, k + 1)
    rows = np.sum(Z**2, axis=1) <= np.sort(np.sum(Z**2, axis=1))[half]
    for step in range(4):
        distances = try_fits([(design, cases.y, rows)], n, width).reach[0] - 1 / rows.sum()
        widening = 1 if step < 2 else special.chdtri(k, 0.01) / special.chdtri(k, 1 - half / n)
        rows = distances <= np.sort(distances)[half] * widening
    return ~rows


def _smallest(sizes: np.ndarray, number: int) -> np.ndarray:
    flags = np.zeros(sizes.shape, bool)
    np.put_along_axis(flags, np.argpartition(sizes, number - 1)[:, :number], True, axis=1)
    return flags


def _suspects(cases: _Cases, p: int, e: np.ndarray, remote: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The cases far from the half that agree best."""
    n = len(e)
    half, starts = (n + p + 1) // 2, _STARTS if p <= _NARROW else _STARTS // 8
    central = _smallest(np.abs(np.stack([e, cases.y - np.median(cases.y)])), half)
    masks = np.concatenate([[~remote], central, _smallest(rng.random((starts - 3, n)), p)])
    for step in range(_STEPS):
        trials = cases.fit(masks)
        squares = np.where(np.isinf(trials.reach), 0, trials.errors**2)  # what nothing predicts joins the next half
        halves = _smallest(squares, half)
        best = np.argsort(np.sum(squares * halves, axis=1), kind="stable")[: _FINALISTS if step else None]
        masks = halves[best]
    edge = special.ndtri((1 + half / (n + 1)) / 2)
    return np.asarray(squares[best[0]] > (2.5 / edge) ** 2 * squares[best[0]][halves[best[0]]].max())


def _surprises(cases: _Cases, suspects: np.ndarray) -> np.ndarray:
    """The t of each suspect that the other cases cannot predict, and 0 for the rest."""
    n, (sse, df, errors, reach) = len(suspects), (field[0] for field in cases.fit([~suspects]))
    if df < 2 or sse <= df * (1e-12 * np.median(np.abs(cases.y))) ** 2:  # an exact fit of ties shows nothing
        return np.zeros(n)
    t = np.abs(errors) / np.sqrt(sse / df * (1 + reach))
    # Among few cases, taking one back can unravel a whole group. There the test of the group decides.
    return np.where(suspects & (t > -special.stdtrit(df, ONE_CASE / n / 2 * (8 if n <= 64 else 1))), t, 0)


def _confirm(cases: _Cases, suspects: np.ndarray, alpha: float) -> Masked:
    """Take back whichever suspects the rest can predict, and keep as many of the worst as earn it."""
    n = len(suspects)
    for _ in range(32):
        t = _surprises(cases, suspects) if suspects.sum() > 1 else np.zeros(n)
        if np.array_equal(t > 0, suspects):
            break
        suspects = t > 0
    worst = np.flatnonzero(t)[np.argsort(-t[t > 0], kind="stable")]
    if len(worst) < 2 or 2 * len(worst) >= n:
        return Masked()

    sizes = np.unique(np.linspace(0, len(worst), 4 if n > _SAMPLE else 32).round().astype(int))
    masks = np.array([~np.isin(np.arange(n), worst[:size]) for size in sizes])
    trials = cases.fit(masks)
    inner = np.max(trials.reach, axis=1, where=masks, initial=0)
    apart = np.min(trials.reach, axis=1, where=~masks, initial=np.inf) > _APART * inner

    def log_pvalues(start: int) -> np.ndarray:
        """Of each larger group, given this one. One more case needs the usual test."""
        k, freed = np.maximum(sizes - sizes[start], 1), np.maximum(trials.df[start] - trials.df, 1)
        share = np.minimum(trials.sse / trials.sse[start], 1)
        with np.errstate(divide="ignore"):
            tail = np.log(special.betainc(trials.df / 2, freed / 2, share))
            far = trials.df / 2 * np.log(share) + (freed / 2 - 1) * np.log1p(-np.minimum(share, 1 - 1e-16))
        tail = np.where(np.isinf(tail), far - special.betaln(trials.df / 2, freed / 2), tail)
        corrected = tail + log_choices(n, k, apart) + np.log(alpha / ONE_CASE) * (k == 1)
        return np.where(sizes > sizes[start], corrected, np.inf)

    kept = 0
    while (found := log_pvalues(kept)).min() < np.log(alpha):
        kept = int(found.argmin())
    return Masked(worst[: sizes[kept]], float(min(np.exp(log_pvalues(0)[kept]), 1)), bool(kept and apart[kept]))
