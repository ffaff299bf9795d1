"""Steps, with the model that they lead to."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from residax.advice.findings import Step
from residax.advice.shared.fitting import fit_model, without
from residax.advice.shared.masking import log_choices
from residax.advice.shared.models import Model
from residax.advice.shared.revision import revise
from residax.core.status import Status

T = TypeVar("T")

_UNCHECKABLE = Status.NOT_CONVERGED | Status.BOUNDARY


class Plan(NamedTuple):
    model: Model
    steps: tuple[Step, ...] = ()

    def then(self, *steps: Step) -> "Plan | None":
        """None if the changed model cannot be fitted to the same cases."""
        model, changes = without(self.model, rows_of(steps)), changes_of(steps)
        if changes:
            try:
                problem = revise(model, changes, {})
            except (ImportError, ValueError):  # a formula needs the extra, and a stored report lacks users' functions
                return None
            if not np.array_equal(problem.complete & model.mask, model.fit.mask):
                return None
            model = fit_model(problem, model.mask, model)
        subjects = {step.subject for step in steps} - {""}
        earlier = (step for step in self.steps if step.subject not in subjects)
        return None if model.fit.status & _UNCHECKABLE else Plan(model, (*earlier, *steps))

    def score(self, rest: Model | None = None, apart: bool = False) -> float:
        """Schwarz's criterion for the responses as they were given; higher is better. `rest` leaves some out."""
        rest, used = rest or self.model, self.model.fit.mask
        rows = np.flatnonzero(used & ~rest.mask)
        slopes = sum(np.log(step.slope(rest.fit.y[used])).sum() for step in self.steps if step.slope)
        size = rest.fit.rank + (rest.problem.family not in ("binomial", "poisson")) + self.has("link")
        fitness = rest.fitness() + _of_cases_left_out(rest, rows, apart) + 2 * slopes
        return float(fitness - size * math.log(used.sum()))

    @property
    def intricacy(self) -> int:
        return sum(bool(step.form) for step in self.steps)

    def has(self, subject: str) -> bool:
        return any(step.subject == subject for step in self.steps)


def _of_cases_left_out(rest: Model, rows: np.ndarray, apart: bool) -> float:
    """What it takes to name them among all, and to give them a flat density that reaches the worst, or 3 SD."""
    if not len(rows):
        return 0
    width = 2 * max(np.abs(rest.errors(rows)).max(), 3 * np.sqrt(np.nanmean(rest.fit.residuals**2)))
    return float(-2 * (len(rows) * np.log(width) + log_choices(int(rest.fit.nobs) + len(rows), len(rows), apart)))


def unless_it_fails(search: Callable[..., T], *arguments: Any, **options: Any) -> T | None:
    """A search meets variants that no user would fit, such as one with no rows left. They must not end the report."""
    try:
        return search(*arguments, **options)
    except (ArithmeticError, IndexError, ValueError):
        return None


def changes_of(steps: tuple[Step, ...]) -> dict[str, Any]:
    return {name: value for step in steps for name, value in step.changes.items()}


def rows_of(steps: tuple[Step, ...]) -> np.ndarray:
    return np.concatenate([np.empty(0, int), *(step.rows for step in steps)])


def in_words(steps: Iterable[Step]) -> str:
    """Steps that begin alike share their beginning, as in 'take the logarithm of a and b'."""
    groups: dict[str, list[str]] = {}
    for step in steps:
        start = next((s for s in ("take the logarithm of ", "add ") if step.words.startswith(s)), step.words)
        groups.setdefault(start, []).append(step.words.removeprefix(start))
    parts = [start + " and ".join(ends) for start, ends in groups.items()]
    return parts[0] if len(parts) == 1 else f"{'; '.join(parts[:-1])}; and {parts[-1]}"


def as_a_cause(steps: Iterable[Step]) -> str:
    causes = (s._replace(words="leave out the outliers") if s.kind == "cases" else s for s in steps)
    return in_words(step for step in causes if step.kind != "errors").replace("; and", " and")
