"""Family-wise p-values of a least-squares scan, from the largest statistic of each permutation (Westfall and Young)."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from residax.associations.permuting import Basis, Column, against_candidates, against_responses, largest_share, shuffled
from residax.core.fitting import as_data, solve
from residax.core.model import Fit
from residax.engines.mapping import launch, numbered
from residax.engines.screening import screen, screen_candidates
from residax.frames.wording import agree, listing
from residax.runtime import placing
from residax.runtime.arrays import to_numpy
from residax.runtime.precision import FLOAT64, arithmetic
from residax.runtime.reading.arguments import Key, as_key
from residax.runtime.running.chunks import Route, Schedule
from residax.runtime.running.programs import Bound, for_numpy, once
from residax.scans.designs import Design
from residax.scans.results import Columns

SLAB_ENTRIES = 2**23  # each slab draws the permutations again
_WIDTH, _AT_ONCE = 256, 128  # of the two sides of a product on a CPU, which keeps its result in cache
_CARD_WIDTH = 4096
_TIE = 1e-10  # a permutation that only rounding tells from the data counts as just as large

_UNSOUND = {
    "family": "the residuals of a GLM are not exchangeable",
    "groups": "it would break the groups up",
    "covariance": "it takes the errors to be independent, and of one variance",
    "time": "it would break the order in time",
    "unit": "it would break the units up",
    "a table of `weights`": "the responses must share one weight for each sample",
    'test="moderated"': "it permutes the usual t or F",
}


def read_permutations(count: int | None, key: Any, asked: dict[str, bool]) -> tuple[np.ndarray, np.ndarray] | None:
    """The key's words, and the permutations' numbers. `asked` says which of the things that are unsound were."""
    if count is None and key is None:
        return None
    if count is None or key is None:
        raise TypeError("`n_permutations` and `key` go together, as in n_permutations=1999, key=jax.random.key(0).")
    for name in filter(asked.get, _UNSOUND):
        shown = f"`{name}`" if name.isidentifier() else name
        raise ValueError(f"`n_permutations` cannot be used with {shown}, since {_UNSOUND[name]}. Use the q-values.")
    return Key().convert(key, "key"), numbered(count, "n_permutations")


class Permutations(NamedTuple):
    design: Design
    X: np.ndarray
    y: np.ndarray
    k: int  # the last columns of X, which are tested in each response; 0 for candidates
    rank: int  # of those
    rows: np.ndarray  # in use, in the order of the data, so that the wide table's own does not matter
    vectors: np.ndarray
    residuals: np.ndarray
    key: np.ndarray
    numbers: np.ndarray

    @staticmethod
    def of(design: Design, term: str | None, shared_y: bool, key: np.ndarray, numbers: np.ndarray) -> "Permutations":
        if design.problem.names.absorbed:
            raise ValueError("`n_permutations` cannot be used with absorbed effects. Make them a factor: + C(batch).")
        (X, k), weights = (design.X, 0) if shared_y else design.testing(term), design.options["weights"]
        y = design.response(design.problem.y[design.rows]) if shared_y else np.zeros(len(X))
        basis = for_numpy(_basis, X, y, weights, design.options["mask"])
        tested = (np.arange(X.shape[1]) >= X.shape[1] - k) & basis.vectors.any(axis=1)
        if basis.constant[tested].sum() > _TIE:
            raise ValueError(
                "`n_permutations` cannot test a `term` that carries the intercept, since no permutation changes a mean."
            )
        used = np.flatnonzero(design.in_use & (weights > 0))
        rows = used[np.argsort(design.rows[used])].astype(np.int32)
        vectors = basis.vectors[tested | basis.varies | shared_y]
        return Permutations(design, X, y, k, int(tested.sum()), rows, vectors, basis.residuals, key, numbers)

    def require_complete(self, found: Columns, names: Any) -> None:
        """A column that has no test takes no part."""
        gappy = (found["nobs"] < len(self.rows)) & ~np.isnan(found["pvalue"])
        if named := list(map(repr, np.asarray(names, object)[gappy])):
            raise ValueError(
                "`n_permutations` moves the same rows in every column, so all must be complete. Drop or impute the "
                f"missing values of {agree(named, 'column', 'columns')} {listing(named)}."
            )

    def pvalues(self, slabs: Iterable[Any], schedule: Schedule) -> np.ndarray:
        design, X, shares, maxima = self.design, self.X, [], np.zeros(len(self.numbers))
        options: dict[str, Any] = design.options | schedule._asdict() | {"dtype": FLOAT64}
        options["statistic"] = functools.partial(once, Bound(_column, (self.k,)), None)
        for slab in slabs:
            if self.k:
                found = screen(X, design.response(slab), **options)
            else:
                found = screen_candidates(X, self.y, slab, **options)
            shares.append(to_numpy(found.share))
            if not np.isnan(shares[-1]).all():
                np.maximum(maxima, self._maxima(found.residuals, schedule), out=maxima)
        share = np.concatenate(shares)
        larger = len(maxima) - np.searchsorted(np.sort(maxima), share * (1 - _TIE))
        return np.where(np.isnan(share), np.nan, (larger + 1) / (len(maxima) + 1))

    def _maxima(self, columns: Any, schedule: Schedule) -> np.ndarray:
        width = _CARD_WIDTH
        if schedule.on_cpu:
            size = max(min(_AT_ONCE, SLAB_ENTRIES // (self.vectors.size if self.k else len(self.X))), 1)
            width, schedule = _WIDTH, schedule._replace(chunk_size=min(size, schedule.chunk_size or size))
        route = Route(functools.partial(once, Bound(_largest, (self.rank, width))))

        def run(*shared: Any) -> Any:
            return launch([route], shared, self.numbers, schedule)

        with arithmetic(FLOAT64):
            shared = self.key, self.rows, self.vectors, self.residuals, columns
            return to_numpy(placing.apart(schedule.devices, run, *shared))


def _basis(X: Array, y: Array, weights: Array, mask: Array) -> Basis:
    return Basis.of(solve(as_data(X, y, weights, mask, None)))


def _column(_: None, fit: Fit, k: int) -> Column:
    return Column.of(fit, k or 1, is_response=bool(k))


def _largest(shared: tuple[Array, ...], number: Array, k: int, width: int) -> Array:
    key, rows, basis, residuals, columns = shared
    order = shuffled(jax.random.fold_in(as_key(key), number), rows, len(residuals))
    vectors = against_responses(order, basis, k) if k else against_candidates(order, basis, residuals)
    return largest_share(*vectors, columns, width)
