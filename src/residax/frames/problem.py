"""A model as `diagnose` sees it, whatever form it came in."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from residax.core.clusters import NARROW, Groups, size_classes, work_of
from residax.frames.columns import Frame, NotUsable, as_numbers, check_aligned, is_frame, is_pandas, read_column
from residax.frames.naming import Names, Term, quoted
from residax.frames.timeline import Timeline, read_timeline
from residax.frames.wording import counted
from residax.inference.casewise import usual_lags
from residax.inference.clustered import QUICK_WORK
from residax.inference.covariances import kind_of, read_covariance, require_ways
from residax.inference.sandwich import Covariance
from residax.models.estimator import Estimator
from residax.models.estimators import read_estimator
from residax.runtime.arrays import accept, cast, numeric

BINOMIAL = "binomial", "quasibinomial"


class Source(NamedTuple):
    """What it takes to write a model's formula, and to fit another one to the same data."""

    frame: Frame
    scope: dict[str, Any]  # the caller's own names that the formula used
    response: str
    offsets: tuple[str, ...]
    weights: np.ndarray  # as given, without the trials of a two-column response
    offset: np.ndarray | None = None  # one that is not in the formula
    columns: tuple[str, ...] = ()  # of the frame, that the formula uses
    reserved: tuple[str, ...] = ()  # that a dot leaves out


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    names: Names
    title: str
    library: str  # of the tables that go back
    expects_constant: bool = False  # its absence is more likely an oversight than a choice
    derived: tuple[int, ...] = ()  # terms that only reuse earlier terms' variables, as a square or an interaction does
    notes: tuple[str, ...] = ()
    index: Any = None  # of the user's pandas rows, which later arguments must match. It is not stored
    offset: np.ndarray | None = None
    family: str | None = None  # None for least squares
    link: str | None = None
    groups: np.ndarray | None = None  # a label for each row, or two for two-way clusters
    covariance: str | None = None
    lags: int | None = None
    source: Source | None = None
    estimated: bool = False  # the weights are the source's, times estimated ones
    use_t: bool | None = None  # whether the coefficients' tests are t or normal, if that is not as we would have it
    frequencies: np.ndarray | None = None  # how many cases each row stands for, until it is `expanded`
    tabulated: bool = False  # the rows were expanded, so their order means nothing
    variance: tuple[Any, ...] | None = None  # the model of it that gave the `estimated` weights
    trials: bool = False  # the weights count a proportion's trials, even if each row has all successes or none
    untidy: tuple[str, ...] = ()  # a sentence for each factor whose levels look mistyped
    penalty: str | None = None
    timeline: Timeline | None = None
    beside: dict[str, np.ndarray] | None = None  # the timeline's columns, if there is no source to hold them

    def check(self) -> None:
        """Raise, naming the row and column, on values that no fit can use."""
        if not self.X.shape[1]:
            raise ValueError("The model has no columns. Add a predictor or an intercept.")
        columns = [*self.X.T, self.y, self.weights]
        names = [*self.names.columns, self.names.response, "weights"]
        if self.offset is not None:
            columns, names = [*columns, self.offset], [*names, "the offset"]
        rows = self.complete
        if not rows.any():
            empty = [name for name, column in zip(names, columns, strict=True) if np.isnan(column).all()]
            reason = (
                f"{empty[0]!r} has no values" if empty and len(self.y) else "each has a missing value or a weight of 0"
            )
            raise ValueError(f"None of the {len(self.y)} rows can be used: {reason}.")
        for name, column in zip(names, columns, strict=True):
            bad = rows & (np.isinf(column) | ((column < 0) if column is self.weights else False))
            if bad.any():
                shown = "The offset" if column is self.offset else repr(name)
                cause = ". That is what the logarithm of 0 gives" if column[bad][0] == -np.inf else ""
                raise ValueError(
                    f"{shown} is {column[bad][0]:g} in row {self.names.case(bad.argmax())}"
                    f"{f' and unusable in {bad.sum() - 1} more' if bad.sum() > 1 else ''}{cause}. "
                    "Correct the value or its transformation, or set it to NaN to leave the row out."
                )
        if (bad := rows & ~self.estimator.family.admits(self.y)).any():
            hint = " Pass a proportion with its trials as `weights`, or cbind(successes, failures)."
            raise ValueError(
                f"{self.names.response!r} is {self.y[bad][0]:g} in row {self.names.case(bad.argmax())}, which a "
                f"{self.family} response cannot be.{hint if self.y[bad][0] > 1 else ''}"
            )
        if self.groups is not None and (bad := rows & self._ungrouped).any():
            raise ValueError(
                f"`groups` has no label in row {self.names.case(bad.argmax())}. Give it one, or drop the row."
            )

    def forgiving(self, kept: np.ndarray) -> "Problem":
        """With NaN for the values that `check` would refuse in the rows that are not `kept`."""
        if kept.all():
            return self
        bad = np.isinf(self.X).any(axis=1) | np.isinf(self.y + (0 if self.offset is None else self.offset))
        bad |= ~self.estimator.family.admits(self.y)
        bad |= False if self.groups is None else self._ungrouped
        return dataclasses.replace(self, y=np.where(bad & ~kept, np.nan, self.y))

    def with_family(self, family: str | None, link: str | None, penalty: str | None = None) -> "Problem":
        changed = dataclasses.replace(self, family=family, link=link, penalty=penalty)
        link = changed.estimator.family.link_name  # which raises unless they go together
        return dataclasses.replace(changed, link=family and link)

    @functools.cached_property
    def estimator(self) -> Estimator[Any]:
        return read_estimator(self.family, self.link, self.penalty, absorbs=bool(self.names.absorbed))

    @property
    def is_normal(self) -> bool:
        return self.estimator.family.name == "gaussian"

    def with_errors(self, groups: np.ndarray | None, covariance: str | None) -> "Problem":
        """Groups have CR3 errors where those can be had. HAC errors reach as many rows as the cube root of all."""
        grouped = dataclasses.replace(self, groups=groups)
        usual = "classical" if groups is None else "CR3" if groups.ndim == 1 and grouped.can_delete_groups else "CR1"
        takes = kind_of(name := covariance or usual).takes
        if takes == "groups" and groups is None:
            raise ValueError(f'covariance="{name}" needs `groups`.')
        require_ways(name, 0 if groups is None else groups.ndim)
        lags = (self.lags or int(usual_lags(self.complete.sum()))) if takes == "lags" else None
        if self.timeline and takes == "lags":
            self.timeline.require_order("HAC errors need")
        covariance = None if name == "classical" else name
        return dataclasses.replace(self, groups=groups, covariance=covariance, lags=lags, use_t=None)

    @property
    def is_clustered(self) -> bool:
        return kind_of(self.covariance).takes == "groups"

    @property
    def is_serial(self) -> bool:
        return kind_of(self.covariance).takes == "lags"

    @property
    def allows_dependence(self) -> bool:
        return kind_of(self.covariance).takes is not None

    @property
    def has_own_df(self) -> bool:
        return kind_of(self.covariance).has_own_df

    def errors(self, groups: Any, arrange: Callable[[np.ndarray], np.ndarray]) -> Covariance:
        """With its `groupings` in the form that the caller needs. `arrange` puts a column in the caller's rows."""
        errors = read_covariance(self.covariance, groups if self.is_clustered else None, self.lags)
        if self.timeline and self.lags is not None:
            return errors.replace(times=arrange(self.timeline.positions(self.lags).astype(np.int32)))
        return errors

    def with_time(self, time: Any, unit: Any) -> "Problem":
        """For a design that is made already."""
        if time is None and unit is None and self.timeline is None:
            return self
        frame, timeline = read_timeline(self.origin.frame, time, unit, self.names.cases, self.index)
        if self.source:
            return dataclasses.replace(self, timeline=timeline, source=self.source._replace(frame=frame))
        beside = {name: np.asarray(frame.raw(name)) for name in (timeline.names if timeline else ())}
        return dataclasses.replace(self, timeline=timeline, beside=beside or None)

    def expanded(self) -> "Problem":
        """With a row for each case that the `frequencies` count, under the label of the row that it came from."""
        if self.frequencies is None:
            return self
        rows, cases = np.repeat(np.arange(len(self.y)), self.frequencies), self.names.cases
        taken = self.take(rows)
        names = dataclasses.replace(taken.names, cases=rows if isinstance(cases, range) else cases[rows])
        return dataclasses.replace(taken, names=names, frequencies=None, tabulated=True)

    def take(self, rows: np.ndarray) -> "Problem":
        """Some of the rows, in ascending order."""
        fields = {name: getattr(self, name) for name in ("X", "y", "weights", "offset", "groups")}
        taken: dict[str, Any] = {name: values[rows] for name, values in fields.items() if values is not None}
        terms = tuple(t if t.values is None else t._replace(values=t.values[rows]) for t in self.names.described)
        absorbed = tuple(_with_own_levels(term, term.values[rows]) for term in self.names.absorbed)
        names = dataclasses.replace(self.names, cases=range(len(rows)), described=terms, absorbed=absorbed)
        if source := self.source:
            scope = {
                k: v[rows] if isinstance(v, np.ndarray) and v.shape == self.y.shape else v
                for k, v in source.scope.items()
            }
            offset = None if source.offset is None else source.offset[rows]
            source = source._replace(
                frame=source.frame.take(rows), scope=scope, weights=source.weights[rows], offset=offset
            )
        taken["timeline"] = self.timeline and self.timeline.take(rows)
        taken["beside"] = self.beside and {name: values[rows] for name, values in self.beside.items()}
        return dataclasses.replace(self, **taken, names=names, index=None, source=source)

    @functools.cached_property
    def groupings(self) -> list[tuple[np.ndarray, list[Any]]]:
        """For each way of clustering: each row's group from 0, or -1 for a missing value; and the groups' labels."""
        found = []
        for given in [] if self.groups is None else self.groups.reshape(len(self.y), -1).T.tolist():
            codes = {label: code for code, label in enumerate(x for x in dict.fromkeys(given) if x is not None)}
            found.append((np.fromiter(map(codes.get, given, itertools.repeat(-1)), np.int32), list(codes)))
        return found

    @property
    def _ungrouped(self) -> np.ndarray:
        return np.asarray(np.any([codes < 0 for codes, _ in self.groupings], axis=0))

    @property
    def can_delete_groups(self) -> bool:
        """Whether it is quick to delete each group in turn, as it is unless the smaller absorbed factors are large."""
        m = self.names.smaller_effects
        sizes = (np.bincount(codes[codes >= 0]) for codes, _ in (self.groupings if m > NARROW else ()))
        ways = (Groups(None, len(rows), size_classes(rows, self.X.shape[1] + m)) for rows in sizes)
        return all(work_of(len(self.y), m, groups) <= QUICK_WORK for groups in ways)

    @functools.cached_property
    def complete(self) -> np.ndarray:
        """The rows with no missing value, and a weight."""
        vectors = [values for values in (self.y, self.weights, self.offset) if values is not None]
        return np.asarray((self.weights != 0) & ~np.isnan(self.X).any(axis=1) & ~np.isnan(vectors).any(axis=0))

    @functools.cached_property
    def is_binary(self) -> bool:
        """Whether it is a binomial model of a 0/1 response."""
        return self.family in BINOMIAL and not self.trials and bool(np.isin(self.y[self.complete], (0, 1)).all())

    @functools.cached_property
    def counts_cases(self) -> bool:
        """Whether such a response has weights, as from a table or a survey. A row is then no single case."""
        return self.is_binary and bool(np.any(self.weights[self.complete] != 1))

    @functools.cached_property
    def is_frequency_table(self) -> bool:
        """Whether such weights are whole, with one row at most for each outcome of a pattern, and two for some."""
        rows = self.complete
        if not self.counts_cases or np.any(self.weights[rows] % 1):
            return False
        patterns, cells = (len(np.unique(a[rows], axis=0)) for a in (self.X, np.column_stack([self.X, self.y])))
        return bool(patterns < cells == rows.sum())

    @functools.cached_property
    def origin(self) -> Source:
        """The source; or with no formula, the design's own columns as the data."""
        if self.source is not None:
            return self.source
        columns = dict(zip(self.names.columns, self.X.T, strict=True))
        response = f"{self.names.response}_" if self.names.response in columns else self.names.response
        used = columns | {response: self.y}
        frame = Frame(used | {name: values for name, values in (self.beside or {}).items() if name not in used})
        return Source(frame, {}, quoted(response), (), self.weights, self.offset, tuple(used))

    def formula(
        self,
        response: str | None = None,
        terms: list[str] | None = None,
        *,
        constant: bool = False,
        absorb: Sequence[str] = (),
    ) -> str:
        """The model's formula, or one with another response or other terms, or with more to `absorb`."""
        terms = [term.text for term in self.names.by_number.values()] if terms is None else terms
        terms = [re.sub(r" \*\* (\d)\)$", r"**\1)", text) for text in terms]  # as people write a square
        absorbed = " + ".join([*(term.text for term in self.names.absorbed), *absorb])
        start = [] if 0 in self.names.terms or constant or absorbed else ["0"]
        right = [*start, *terms, *self.origin.offsets]
        return f"{response or self.origin.response} ~ {' + '.join(right) or 1}" + (absorbed and f" | {absorbed}")


def _with_own_levels(term: Term, values: np.ndarray) -> Term:
    present = np.unique(values[~np.isnan(values)]).astype(int)
    codes = np.where(np.isnan(values), np.nan, np.searchsorted(present, values))
    return term._replace(values=codes, levels=tuple((term.levels or ())[code] for code in present))


def derived_terms(variables: list[set[str]]) -> tuple[int, ...]:
    """Given the variables of each term, the terms from 1 that add no new one."""
    return tuple(i + 1 for i, term in enumerate(variables) if term <= set().union(*variables[:i]))


def read_vector(value: Any, name: str, n: int, frame: Frame | None, index: Any) -> np.ndarray:
    """The response or weights: n numbers, or the name of a column."""
    if isinstance(value, str) and frame is not None:
        value, name = frame.raw(value), value
    elif is_frame(value) and len((inner := Frame(value)).names) == 1:
        value = inner.raw(inner.names[0])
    elif not isinstance(value, list) and np.ndim(value) == 2 and np.shape(value)[1] == 1:
        value = accept(value, name)[:, 0]
    check_aligned(value, index, f"`{name}`")
    if isinstance(value, str) or np.shape(value) != (n,):
        raise ValueError(
            f"`{name}` must have one number for each of the {n} rows, but has shape {np.shape(value)}. "
            "`diagnose` takes one model; `screen` takes many."
        )
    return as_numbers(read_column(value, name), name)


def read_weights(weights: Any, n: int, frame: Frame | None, index: Any) -> np.ndarray:
    return np.ones(n) if weights is None else read_vector(weights, "weights", n, frame, index)


def named_ways(groups: Any) -> list[Any]:
    """The sets of labels in `groups`, each a column's name or its values."""
    if is_frame(groups):
        frame = Frame(groups)
        return list(map(frame.raw, frame.names))
    few = isinstance(groups, list | tuple) and len(groups) <= 3
    return list(groups) if few and all(np.ndim(way) or isinstance(way, str) for way in groups) else [groups]


def read_clusters(groups: Any, n: int, frame: Frame | None, index: Any) -> np.ndarray:
    """(n) labels, or (n, 2) for two-way clusters."""
    ways = [groups] if isinstance(groups, list | tuple) and len(groups) == n else named_ways(groups)
    if len(ways) not in (1, 2):
        raise ValueError(f"`groups` takes one set of labels, or two for two-way clusters; got {len(ways)}.")
    labels = [read_groups(way, n, frame, index) for way in ways]
    return labels[0] if len(labels) == 1 else np.column_stack(labels)


def read_groups(groups: Any, n: int, frame: Frame | None, index: Any) -> np.ndarray:
    """A label for each row, from a column's name or its values, with None for a missing value."""
    raw = frame.raw(groups) if isinstance(groups, str) and frame is not None else groups
    if isinstance(raw, str) or not hasattr(raw, "__len__") or len(raw) != n:
        raise ValueError(f"`groups` must be the name of a column, or a label for each of the {n} rows.")
    check_aligned(raw, index, "`groups`")
    try:
        values, missing, *_ = read_column(raw, "groups")
    except NotUsable:  # such as dates
        values = _objects(raw, n)
        missing = np.array([label is None or label != label for label in values])
    return np.where(missing, np.array(None), values.astype(object))


def read_labels(labels: Any, n: int, frame: Frame | None, index: Any) -> Any:
    """The given labels or column of them, or else the pandas index, or else positions."""
    if labels is None:
        return range(n) if index is None else index
    labels = frame.raw(labels) if isinstance(labels, str) and frame is not None else labels
    if isinstance(labels, str) or len(labels) != n:
        raise ValueError(f"`labels` must be the name of a column, or a label for each of the {n} rows.")
    check_aligned(labels, index, "`labels`")
    return labels if is_pandas(labels, "Index") else _objects(labels, n)


def _objects(values: Any, n: int) -> np.ndarray:
    return np.fromiter(values.to_list() if hasattr(values, "to_list") else values, object, n)


def from_arrays(X: Any, y: Any, weights: Any, labels: Any, *, add_constant: bool = False) -> Problem:
    """The design is taken as it is. Data frames and series lend their names and labels."""
    X = X.to_frame() if is_pandas(X, "Series") else X
    frame = Frame(X) if is_frame(X) else None
    if frame is None:
        values = numeric(X, "X")
        design, columns = np.array(cast(values, np.float64) if np.ma.isMaskedArray(X) else values, float), None
    else:
        design, columns = np.column_stack([as_numbers(frame.column(name), name) for name in frame.names]), frame.names
    design = design[:, None] if design.ndim == 1 else design
    if design.ndim != 2 or not len(design):
        raise ValueError(
            f"`X` must have shape (n, p), but has shape {design.shape}. `screen` takes a stack of designs."
        )
    if add_constant:
        columns = ["Intercept", *(columns or (f"x{j}" for j in range(design.shape[1])))]
        design = np.column_stack([np.ones(len(design)), design])

    n, index = len(design), frame.index if frame is not None else None
    index = y.index if index is None and is_pandas(y, "Series") else index
    response = str(y.name) if getattr(y, "name", None) not in (None, "") else "y"
    response_values = read_vector(y, "y", n, None, index)
    names = Names.for_design(design, read_labels(labels, n, frame, index), columns, response)
    return Problem(
        X=design,
        y=response_values,
        weights=read_weights(weights, n, frame, index),
        names=names,
        title=f"{response} on {counted(design.shape[1], 'column')}",
        library=frame.library if frame is not None else "dict" if index is None else "pandas",
        expects_constant=True,
        index=index,
    )
