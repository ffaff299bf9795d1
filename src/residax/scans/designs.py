"""The small side of a scan: its formula, in the order of the wide table's rows."""

import contextlib
import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from residax.core.clusters import Groups
from residax.formulas.building import from_formula, with_timeline
from residax.formulas.hypotheses import read_hypothesis
from residax.formulas.parsing import parse
from residax.formulas.series import crossings
from residax.frames.columns import Frame
from residax.frames.ids import require_one_order
from residax.frames.levels import of_groups
from residax.frames.naming import Names, suggestion
from residax.frames.problem import Problem, named_ways, read_clusters
from residax.frames.wording import listing
from residax.runtime.precision import FLOAT64, arithmetic
from residax.runtime.reading.groups import Clustering
from residax.runtime.running.programs import once
from residax.scans.samples import Samples
from residax.scans.stacks import Stack


@dataclasses.dataclass(frozen=True)
class Design:
    problem: Problem
    rows: np.ndarray  # of the data, for each row of the wide table, or -1

    @staticmethod
    def read(
        formula: str,
        samples: Samples,
        stack: Stack,
        rows: np.ndarray,
        scope: Mapping[str, Any],
        *,
        response: bool = False,
        weights: Any = None,
        family: str | None = None,
        link: str | None = None,
        penalty: str | None = None,
        groups: Any = None,
        covariance: str | None = None,
        time: Any = None,
        unit: Any = None,
    ) -> "Design":
        frame, usable = samples.frame, np.isin(np.arange(samples.length), rows)
        if frame.index is None:
            require_one_order(samples.labels_from(stack, rows), frame, weights, named_ways(groups))
        options = {"weights": weights, "labels": samples.labels, "reserved": tuple(named_ways(groups))}
        frame, options["timeline"] = with_timeline(frame, time, unit, samples.labels)
        problem = from_formula(formula, frame, scope, family=family, response=response, usable=usable, **options)
        clusters = None if groups is None else read_clusters(groups, samples.length, frame, frame.index)
        problem = problem.with_errors(clusters, covariance or "classical").with_family(family, link, penalty)
        (problem if response else problem.with_family(None, None)).check()
        for note in (*problem.notes, *problem.untidy, *of_groups(problem), *crossings(problem)):
            warnings.warn(note, stacklevel=3)
        return Design(problem, rows)

    @property
    def X(self) -> np.ndarray:
        return np.asarray(self.problem.X[self.rows])

    @property
    def offset(self) -> np.ndarray | None:
        return None if self.problem.offset is None else self.problem.offset[self.rows]

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of a screen."""
        problem = self.problem
        absorb = {term.text: term.values[self.rows] for term in problem.names.absorbed} or None
        rows = {"weights": problem.weights[self.rows], "mask": self.rows >= 0, "absorb": absorb}
        model = {"family": problem.family, "link": problem.link, "penalty": problem.penalty, "offset": self.offset}
        return {**rows, **model} if problem.family else rows

    def response(self, y: Any) -> Any:
        """Least squares has no offset of its own."""
        if self.problem.family or self.offset is None:
            return y
        with arithmetic(FLOAT64):
            return y - self.offset if isinstance(y, np.ndarray) else once(_less, y, self.offset)

    def groups(self, width: int) -> tuple[Groups, ...] | None:
        """As the kernels take them, for a design of `width` columns."""
        ways = {way: np.ma.masked_less(codes[self.rows], 0) for way, (codes, _) in enumerate(self.problem.groupings)}
        width += self.problem.names.smaller_effects
        return Clustering("n", ways=2).read(ways, "groups", {"width": (width, "")}, ()) if ways else None

    @property
    def in_use(self) -> np.ndarray:
        return np.asarray((self.rows >= 0) & self.problem.complete[self.rows])

    def labels(self, cases: np.ndarray) -> np.ndarray:
        """Of these rows of the wide table, with None for -1. Under clusters, of their groups in each way in turn."""
        named = [self.problem.names.label(row) for row in self.rows]
        if self.problem.is_clustered:
            named = [labels[code] for codes, labels in self.problem.groupings for code in codes[self.rows]]
        named.append(None)
        return np.asarray(np.fromiter(named, object, len(named))[cases])

    def testing(self, term: str | None) -> tuple[np.ndarray, int]:
        """The same model in columns of which the last k have the coefficients to test; and k."""
        R, X = _hypothesis(self.problem.names, term, self.problem.origin.frame), self.X
        R, pivots = _reduced(R)
        scales = R[np.arange(len(R)), pivots]
        tested, others = X[:, pivots] / scales, np.setdiff1d(np.arange(X.shape[1]), pivots)
        return np.column_stack([X[:, others] - tested @ R[:, others], tested]), len(R)


def _less(y: Array, offset: Array) -> Array:
    return y - offset


def _reduced(R: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Rows that say the same, each with a pivot column that the others lack. A lone row keeps its scale."""
    R, pivots, kept = R / (1 if len(R) == 1 else np.abs(R).max(axis=1, keepdims=True)), list[int](), list[int]()
    for row in range(len(R)):
        pivot = int(np.abs(R[row]).argmax())
        if len(R) == 1 or abs(R[row, pivot]) > 1e-10:
            R = R - np.outer(np.where(np.arange(len(R)) == row, 0, R[:, pivot] / R[row, pivot]), R[row])
            pivots, kept = [*pivots, pivot], [*kept, row]
    return R[kept], pivots


def _hypothesis(names: Names, term: str | None, frame: Frame) -> np.ndarray:
    identity, known = np.eye(len(names.columns)), listing(list(map(repr, names.term_names or names.columns)), most=12)
    if term is None and len(names.term_names) == 1:
        return identity[names.columns_of(1)]
    unknown = f"`term` must be one of the formula's terms, {known}; got {term!r}."
    if not isinstance(term, str):
        raise ValueError(unknown)
    if number := names.find(term):
        return identity[names.columns_of(number)]
    try:
        R, value, _ = read_hypothesis(term, names, frame.names)
    except ValueError as error:
        with contextlib.suppress(Exception):  # a formula whose last term it is, such as a * b
            parsed = parse(f"~ {term}", frame.names, (), response=False)
            parts = {parsed.factors[key].text for key in parsed.terms[-1]}
            if not parsed.removed and len(parts) == len(parsed.factors):
                return identity[names.columns_of(next(k for k in names.numbers if set(names.term(k).parts) == parts))]
        if any(sign in term for sign in "+-=,"):
            raise error from None
        raise ValueError(unknown + suggestion(term, names.term_names)) from None
    if value.any():
        raise ValueError(f"A scan tests a contrast against 0, so `term` can have no constant in it; got {term!r}.")
    return R
