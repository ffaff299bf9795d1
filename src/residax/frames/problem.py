"""A model as `diagnose` sees it, whatever form it came in."""

import dataclasses
from typing import Any

import numpy as np

from residax.frames.columns import Frame, as_numbers, check_aligned, is_frame, is_pandas, read_column
from residax.frames.naming import Names
from residax.frames.wording import counted
from residax.runtime.arrays import accept, cast, numeric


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

    def check(self) -> None:
        """Raise, naming the row and column, on values that no fit can use."""
        if not self.X.shape[1]:
            raise ValueError("The model has no columns. Add a predictor or an intercept.")
        columns = [*self.X.T, self.y, self.weights]
        names = [*self.names.columns, self.names.response, "weights"]
        rows = (self.weights != 0) & ~np.isnan(self.X).any(axis=1) & ~np.isnan(self.y) & ~np.isnan(self.weights)
        if not rows.any():
            empty = [name for name, column in zip(names, columns, strict=True) if np.isnan(column).all()]
            reason = f"{empty[0]!r} has no values" if empty and len(self.y) else "each has a gap or a weight of 0"
            raise ValueError(f"None of the {len(self.y)} rows can be used: {reason}.")
        for name, column in zip(names, columns, strict=True):
            bad = rows & (np.isinf(column) | ((column < 0) if column is self.weights else False))
            if bad.any():
                raise ValueError(
                    f"{name!r} is {column[bad][0]:g} in row {self.names.case(bad.argmax())}"
                    f"{f' and unusable in {bad.sum() - 1} more' if bad.sum() > 1 else ''}. "
                    "Correct the value or its transformation, or set it to NaN to leave the row out."
                )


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


def read_labels(labels: Any, n: int, frame: Frame | None, index: Any) -> Any:
    """The given labels or column of them, or else the pandas index, or else positions."""
    if labels is None:
        return range(n) if index is None else index
    labels = frame.raw(labels) if isinstance(labels, str) and frame is not None else labels
    if isinstance(labels, str) or len(labels) != n:
        raise ValueError(f"`labels` must be the name of a column, or a label for each of the {n} rows.")
    check_aligned(labels, index, "`labels`")
    if is_pandas(labels, "Index"):
        return labels
    return np.fromiter(labels.to_list() if hasattr(labels, "to_list") else labels, object, n)


def from_arrays(X: Any, y: Any, weights: Any, labels: Any, *, add_constant: bool = False) -> Problem:
    """The design is taken as it is. Data frames and series lend their names and labels."""
    X = X.to_frame() if is_pandas(X, "Series") else X
    frame = Frame(X) if is_frame(X) else None
    if frame is None:
        design, columns = (
            np.array(cast(numeric(X, "X"), np.float64) if np.ma.isMaskedArray(X) else numeric(X, "X"), float),
            None,
        )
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
