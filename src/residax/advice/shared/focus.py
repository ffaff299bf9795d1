"""The effect that the user came for."""

from typing import NamedTuple

from residax.frames.naming import Names, suggestion
from residax.frames.problem import Problem
from residax.frames.wording import listing


class Focus(NamedTuple):
    name: str  # as given
    columns: tuple[str, ...]
    variables: frozenset[str]  # none for the intercept, whose meaning any term changes

    @staticmethod
    def find(name: str, names: Names) -> "Focus | None":
        name = next((n for n in (name, *names.term_names) if n in names.term_names and _bare(n) == _bare(name)), name)
        if name in names.columns and name not in names.term_names:
            places = [names.columns.index(name)]
        elif number := names.find(name) or _main_effect(name, names):
            places = names.columns_of(number)
        else:
            return None
        variables = names.term(number).variables if (number := names.terms[places[0]]) else ()
        return Focus(name, tuple(names.columns[j] for j in places), frozenset(variables))

    @staticmethod
    def read(name: object, names: Names) -> "Focus":
        if not isinstance(name, str):
            raise TypeError(f"`focus` must be the name of one term or column; got {type(name).__name__}.")
        if (focus := Focus.find(name, names)) is None:
            known, terms = (*names.term_names, *names.columns), [repr(term) for term in names.term_names]
            raise ValueError(
                f"The model has no term or column {name!r} for `focus`.{suggestion(name, known)} "
                f"Its terms are {listing(terms or ['none'], most=50)}."
            )
        return focus

    def columns_in(self, names: Names) -> tuple[str, ...]:
        """In a changed model, which may have its variable on another scale."""
        terms = [k for k, term in names.by_number.items() if self.variables == {*term.variables}]
        same = tuple(names.columns[j] for k in terms for j in names.columns_of(k))
        return self.columns if {*self.columns} <= {*names.columns} else same

    def involves(self, problem: Problem, number: int) -> bool:
        """Whether a change of this term would change what the focus means."""
        terms = [set(term.variables) for term in problem.names.by_number.values()]
        partners = set().union(*(term for term in terms if term & self.variables))
        return not self.variables or bool(terms[number - 1] & partners)

    def is_kept(self, before: Problem, after: Problem) -> bool:
        """Whether the response, the link and every term that bears on the focus are the same in both."""

        def meaning(problem: Problem) -> tuple[str, str, set[str]]:
            bearing = {term.name for k, term in problem.names.by_number.items() if self.involves(problem, k)}
            return problem.names.response, problem.link or "identity", bearing

        return meaning(before) == meaning(after)


def _bare(text: str) -> str:
    return text.replace(" ", "").replace("^", "**")


def _main_effect(name: str, names: Names) -> int | None:
    """The first term that is made of this variable alone, as C(g) is in C(g) * x."""
    return next((k for k, term in names.by_number.items() if term.variables == (name,)), None)
