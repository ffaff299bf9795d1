"""What must be said of fixed effects and of cluster-robust errors, whatever the residuals show."""

from collections.abc import Iterator

import numpy as np

from residax.advice.findings import Fault
from residax.advice.shared.changes import code
from residax.advice.shared.estimates import fixed_effects, padded_groups, slopes, stderr
from residax.advice.shared.memory import remembered
from residax.advice.shared.models import Model, needs
from residax.advice.shared.thresholds import FEWEST_GROUPS
from residax.core.generalized import working
from residax.diagnostics.evidence import leverage_of_effects
from residax.diagnostics.groups import group_influence
from residax.frames.naming import Term
from residax.frames.wording import agree, counted, listing

_WORTH_ABSORBING = 100  # levels, whose dummies take most of a report's time and memory


def _factors(model: Model) -> list[Term]:
    """The fixed effects, absorbed or not, with the most levels first."""
    names = model.problem.names
    dummies = (term for term in map(names.term, fixed_effects(names)) if term.levels)
    return sorted([*names.absorbed, *dummies], key=lambda term: -term.size)


@remembered
def _alone(model: Model) -> dict[str, np.ndarray]:
    used, found = np.flatnonzero(model.fit.mask), {}
    for term in _factors(model):
        codes = term.codes[used]
        found[term.name] = used[(np.bincount(codes)[codes] == 1) & (model.cases.slack[used] == 0)]
    return {name: rows for name, rows in found.items() if len(rows)}


def idle(model: Model) -> np.ndarray:
    """The rows that the fixed effects alone fit. They have leverage 1, and no say in any other coefficient."""
    rows = leverage_of_effects(model.fit) == 1
    rows[np.concatenate([np.empty(0, int), *_alone(model).values()])] = True
    return rows


def numbers_of_groups(model: Model) -> list[int]:
    """For each way of clustering, the groups that have a residual."""
    rows = working(model.fit).mask & (model.cases.slack > 0)
    return [int(np.count_nonzero(np.bincount(codes[rows]))) for codes, _ in model.problem.groupings]


def faults(model: Model) -> Iterator[Fault]:
    if (rows := np.flatnonzero(idle(model))).size and model.fit.df_resid > 0:
        causes = [f"{counted(len(alone), 'level')} of {name}" for name, alone in _alone(model).items()]
        cause = f"{listing(causes)} {agree(rows, 'has', 'have')} only one row. " if causes else ""
        effect = f"so {agree(rows, 'it says', 'they say')} nothing of the slopes"
        text = f"{cause}The fixed effects fit {counted(len(rows), 'row')} exactly, {effect}."
        yield Fault("leverage", text, subject="alone")
    yield from filter(None, [_of_dummies(model)])
    if model.fit.df_resid >= 2 and model.problem.covariance:
        yield from _of_missing_errors(model)
    if model.fit.df_resid >= 2 and model.problem.groupings and (few := min(numbers_of_groups(model))) < FEWEST_GROUPS:
        yield Fault(
            "data",
            f"With {counted(few, 'group')}, cluster-robust standard errors are themselves very uncertain.",
            "For effects within the groups, make the groups a factor of the model instead.",
            subject="few",
        )


@needs("linear")
def _of_dummies(model: Model) -> Fault | None:
    problem, names = model.problem, model.problem.names
    terms = names.by_number
    # An interaction would keep its column for each level, so absorbing its factor gains little.
    crossed = {name for k in fixed_effects(names) if len(terms[k].parts) > 1 for name in terms[k].variables}
    wide = {
        k: term for k, term in terms.items() if term.size >= _WORTH_ABSORBING and crossed.isdisjoint(term.variables)
    }
    if wide and len(wide) < len(terms):
        rest, moved = [term.text for k, term in terms.items() if k not in wide], [term.text for term in wide.values()]
        sizes = listing([f"{term.name} has {term.size:,} levels" for term in wide.values()])
        refit = code(names, np.empty(0, int), {"formula": problem.formula(terms=rest, absorb=moved)})
        advice = f"Absorbing them gives the same slopes far sooner: {refit}"
        return Fault("data", f"{sizes}, and each gets a column.", advice, subject="dummies")
    return None


def _of_missing_errors(model: Model) -> Iterator[Fault]:
    """Why a coefficient has a classical standard error, and none of the kind that was asked for."""
    problem, wanted = model.problem, slopes(model.problem.names)
    blank = (wanted | ~wanted.any()) & np.isnan(stderr(model)) & (model.fit.stderr > 0) & ~model.columns.separated
    if not blank.any():
        return
    if not problem.is_clustered:
        reasons = {"rests only on cases that the model fits exactly": blank}
    else:
        lone = blank & (_rest_on_a_group(model) if problem.can_delete_groups else True)
        other = "has a variance that is only rounding error, as when the groups are copies of each other"
        if len(problem.groupings) > 1:
            other = "has a two-way variance that is not positive, which can happen with few groups"
        reasons = {"rests on a single group": lone, other: blank & ~lone}
    for reason, columns in reasons.items():
        if named := problem.names.columns_where(columns):
            subject = f"{agree(named, '', 'Each of ')}{listing(named)}"
            text = f"{subject} {reason}, and so has no {problem.covariance} standard error."
            yield Fault("data", text, subject="lone")


def _rest_on_a_group(model: Model) -> np.ndarray:
    found = [group_influence(model.padded, codes) for codes in padded_groups(model.problem)]
    return np.asarray(np.any([np.isnan(one.dfbeta[~np.isnan(one.leverage)]).any(axis=0) for one in found], axis=0))
