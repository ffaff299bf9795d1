"""What a person calls the rows, columns and terms of a model."""

import dataclasses
import difflib
import functools
import keyword
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np


class Term(NamedTuple):
    """One term of a model, for a person to read, to draw, or to write in a formula."""

    name: str
    parts: tuple[str, ...]  # that are multiplied to give it, as a formula has them
    variables: tuple[str, ...]  # the columns of the data that it is made of
    values: Any = None  # for each row: a factor's level, from 0; or the one variable behind several columns
    levels: tuple[str, ...] | None = None  # of a factor

    @property
    def text(self) -> str:
        return ":".join(self.parts)

    @property
    def size(self) -> int:
        """Its number of levels, or 0 if it is no factor."""
        return len(self.levels or ())

    @property
    def codes(self) -> np.ndarray:
        """Each row's level of a factor, or -1."""
        return np.nan_to_num(self.values, nan=-1).astype(int)

    @property
    def is_variable(self) -> bool:
        """Whether it is one numeric column, as it is."""
        return self.values is None and self.text == quoted(self.variables[0])


@dataclasses.dataclass(frozen=True, eq=False)
class Names:
    cases: Any  # a label for each row: a range, a NumPy array or a pandas index
    columns: tuple[str, ...]
    response: str
    terms: tuple[int, ...]  # each column's term, 0 for the intercept
    term_names: tuple[str, ...]  # from term 1 on
    described: tuple[Term, ...] = ()  # the same terms, if they came from a formula
    absorbed: tuple[Term, ...] = ()  # the factors after its bar, which have no columns
    event: str = ""  # the level of a factor response that counts as 1

    @staticmethod
    def for_design(
        X: np.ndarray, cases: Any = None, columns: Iterable[str] | None = None, response: str = "y"
    ) -> "Names":
        """Each column is a term of its own, but for the first constant one. Unnamed ones go by their position."""
        low, high = np.fmin.reduce(X), np.fmax.reduce(X)
        intercept = next(iter(np.flatnonzero((low == high) & (low != 0))), None)
        named = tuple(columns or ("Intercept" if j == intercept else f"x{j}" for j in range(X.shape[1])))
        others = [j for j in range(len(named)) if j != intercept]
        terms = tuple(0 if j == intercept else others.index(j) + 1 for j in range(len(named)))
        return Names(range(len(X)) if cases is None else cases, named, response, terms, tuple(named[j] for j in others))

    @property
    def numbers(self) -> range:
        """Of the terms."""
        return range(1, len(self.term_names) + 1)

    @property
    def by_number(self) -> dict[int, Term]:
        return {number: self.term(number) for number in self.numbers}

    @property
    def smaller_effects(self) -> int:
        """The levels of all the absorbed factors but the largest, which cost as much as columns."""
        return sum(sorted(term.size for term in self.absorbed)[:-1])

    def columns_of(self, number: int) -> list[int]:
        return [j for j, term in enumerate(self.terms) if term == number]

    def columns_where(self, flags: np.ndarray) -> list[str]:
        return [self.columns[j] for j in np.flatnonzero(flags)]

    def term(self, number: int) -> Term:
        """With no formula, each column is a variable of its own."""
        if self.described:
            return self.described[number - 1]
        columns = tuple(self.columns[j] for j in self.columns_of(number))
        text = " + ".join(map(quoted, columns))
        return Term(self.term_names[number - 1], (text if len(columns) == 1 else f"({text})",), columns)

    def find(self, name: str) -> int | None:
        """The number of the term with this name, or else of the only one that is made of this one variable."""
        terms = self.by_number.values()
        matches = [[term.name == name for term in terms], [term.variables == (name,) for term in terms]]
        return next((found.index(True) + 1 for found in matches if sum(found) == 1), None)

    def label(self, row: int | np.integer) -> Hashable:
        """A row's label, as a plain Python value where there is one."""
        label = self.cases[int(row)]
        return tuple(map(_plain, label)) if isinstance(label, tuple) else _plain(label)

    def case(self, row: int | np.integer, width: int = 40) -> str:
        """A row's label as text, with its position if the label alone would not identify it."""
        label = self.label(row)
        text = shorten(", ".join(map(str, label)) if isinstance(label, tuple) else str(label), width)
        return f"{text} (row {row})" if self.is_repeated(row) else text

    def is_repeated(self, row: int | np.integer) -> bool:
        return self.label(row) in self._repeated

    @functools.cached_property
    def _repeated(self) -> set[Hashable]:
        if isinstance(self.cases, range) or getattr(self.cases, "is_unique", False):
            return set()
        return {label for label, number in Counter(self.cases.tolist()).items() if number > 1}


def quoted(name: str) -> str:
    """A column's name as a formula needs it."""
    plain = re.fullmatch(r"[^\W\d][\w.]*", name) and not keyword.iskeyword(name)
    return name if plain else f"Q({name!r})" if "`" in name else f"`{name}`"


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) and value.dtype.kind not in "mM" else value


def shorten(text: str, width: int) -> str:
    """One printable line. The middle gives way, since names often differ only at their ends."""
    text = "".join(" " if unicodedata.category(character) in ("Cc", "Cs") else character for character in text)
    return text if len(text) <= width else f"{text[: width // 2]}…{text[len(text) - (width - 1) // 2 :]}"


def suggestion(name: object, known: Iterable[Any]) -> str:
    """' Did you mean ...?', or nothing if no name is close."""
    folded = {str(other).casefold(): other for other in known}
    close = difflib.get_close_matches(wanted := str(name).casefold(), folded, 5, 0.5)
    # This ratio forgives swapped letters.
    close.sort(key=lambda other: -difflib.SequenceMatcher(None, wanted, other).quick_ratio())
    return f" Did you mean {folded[close[0]]!r}?" if close else ""
