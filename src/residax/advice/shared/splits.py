"""The time at which a change of the coefficients would explain most."""

import itertools
from typing import NamedTuple

import numpy as np

from residax.advice.shared.estimates import main_effects
from residax.advice.shared.memory import remembered
from residax.advice.shared.models import Model
from residax.core.generalized import working
from residax.diagnostics.evidence import basis

_MOST_COLUMNS = 12  # whose coefficients may change
_FEWEST_ROWS, _FEWEST_PERIODS = 5, 2  # on each side. Fewer are outliers, and no regime
_AT_ONCE = 512  # splits. Of more, these are tried, and then those around the best


class Split(NamedTuple):
    terms: tuple[int, ...]  # whose coefficients change with the level
    rank: int  # of the first time after it
    rivals: int  # the sets of terms that were tried
    choices: int  # the times that were tried for each
    length: float  # the logit of the share of the rows before the last of those, less that of the first


class _Series(NamedTuple):
    """The rows in order of time. Each has its residual, then the basis, and then the columns that may change."""

    table: np.ndarray
    fixed: int  # the columns before those

    def gains(self, starts: np.ndarray, columns: list[int]) -> np.ndarray:
        """What adding these columns, from each start on, takes off the sum of squares."""
        table = self.table[:, [*range(self.fixed), *(self.fixed + j for j in columns)]]
        parts = (table[start:stop] for start, stop in itertools.pairwise([*starts, len(table)]))
        sums = np.cumsum([part[:, self.fixed :].T @ part for part in parts][::-1], axis=0)[::-1]
        scores, shared, own = np.split(sums, [1, self.fixed], axis=2)
        # The ridge makes a direction count for nothing if the model has it already.
        left = own - shared @ shared.swapaxes(1, 2) + 1e-9 * np.eye(len(columns))
        return np.asarray(np.sum(np.linalg.solve(left, scores) * scores, axis=(1, 2)))

    def best(self, starts: np.ndarray, columns: list[int]) -> tuple[float, int]:
        stride = -(-len(starts) // _AT_ONCE)
        place = int((gains := self.gains(starts[::stride], columns)).argmax()) * stride
        if stride == 1:
            return gains[place], starts[place]
        return self.best(starts[max(place - stride, 0) : place + stride], columns)


@remembered
def best(model: Model) -> list[Split]:
    """For a step in the level; for one in the level and the likeliest term; and for one in all the terms."""
    timeline, last = model.problem.timeline, working(model.fit)
    if timeline is None or timeline.time is None or not np.any(model.cases.pearson):
        return []
    rows = np.flatnonzero(last.mask & (timeline.ranks >= 0))
    rows = rows[np.argsort(timeline.ranks[rows], kind="stable")]
    ranks, terms = timeline.ranks[rows], _changeable(model, timeline.time)
    firsts = np.flatnonzero(np.diff(ranks, prepend=-1))[_FEWEST_PERIODS : 1 - _FEWEST_PERIODS]
    series, places = _series(model, rows, terms), itertools.count(1)
    own = {k: [next(places) for _ in columns] for k, columns in terms.items()}
    sets = dict.fromkeys([(), *((k,) for k in terms), tuple(terms)])
    found: dict[int, tuple[float, Split]] = {}
    for changed in sets:
        columns = [0, *(j for k in changed for j in own[k])]
        fewest = max(_FEWEST_ROWS, 3 * len(columns))
        if len(starts := firsts[(firsts >= fewest) & (firsts <= len(rows) - fewest)]):
            (gain, start), logits = series.best(starts, columns), np.log(starts / (len(rows) - starts))
            split, kind = Split(changed, int(ranks[start]), len(sets), len(starts), np.ptp(logits)), len(changed)
            found[kind] = max((gain, split), found.get(kind, (gain, split)))
    return [split for _, split in found.values()]


def _changeable(model: Model, time: str) -> dict[int, list[int]]:
    """The first terms, but for the steps that the model has already."""
    names, X, terms = model.problem.names, model.fit.X, dict[int, list[int]]()
    for k, columns in main_effects(model.problem).items():
        is_step = names.term(k).variables == (time,) and len(np.unique(X[model.fit.mask, columns[0]])) <= 2
        if not is_step and sum(map(len, [columns, *terms.values()])) <= _MOST_COLUMNS:
            terms[k] = columns
    return terms


def _series(model: Model, rows: np.ndarray, terms: dict[int, list[int]]) -> _Series:
    """Absorbed effects are taken out of the whole columns, and not of their later part. That is enough to search by."""
    last = working(model.fit)
    root, X = np.sqrt(last.weights[last.mask]), model.fit.X[last.mask][:, list(itertools.chain(*terms.values()))]
    moving = (X - X.mean(axis=0)).T * root
    Z = np.vstack([root, model.without_effects(moving) if len(moving) else moving])
    Z /= np.linalg.norm(Z, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    Q = np.vstack([basis(model.fit)[:, last.mask], Z[: int(model.units is not None)]])
    table = np.vstack([model.cases.pearson[last.mask], Q, Z]).T[(np.cumsum(last.mask) - 1)[rows]]
    return _Series(table, 1 + len(Q))
