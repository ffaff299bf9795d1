"""Question 3. Are some cases gross errors?"""

from typing import NamedTuple

import numpy as np
from scipy import special

from residax.advice import dependence, family, variance
from residax.advice.family import is_linear_probability, is_two_valued
from residax.advice.findings import Fault, Step
from residax.advice.shared import residuals
from residax.advice.shared.changes import largest_change
from residax.advice.shared.estimates import are_nuisance, stderr
from residax.advice.shared.fitting import is_large, without
from residax.advice.shared.masking import Masked, is_roomy, log_choices, masked_group, suspects_of
from residax.advice.shared.memory import remembered
from residax.advice.shared.models import GeneralizedModel, Model, needs
from residax.advice.shared.plans import Plan
from residax.advice.shared.thresholds import (
    ALIKE,
    DOUBLE,
    HIGH_LEVERAGE,
    LEVEL,
    ONE_CASE,
    REJECTED,
    SHIFT,
    SIGNIFICANT,
    STRICT,
    TENTH,
)
from residax.core.resistant import EFFICIENT, RESISTANT
from residax.diagnostics.evidence import basis
from residax.frames.wording import agree, case_list, number, pvalue

_ROUNDS = 3
_NONE = np.empty(0, int)


class Outliers(NamedTuple):
    rows: np.ndarray = _NONE  # worst first
    masked: Masked | None = None  # if the test of one case misses some of them
    remote: bool = False  # they lie on their own, where a curve could bend to meet them

    @property
    def apart(self) -> bool:
        return bool(self.masked and self.masked.apart)


def judge(model: Model) -> Model:
    """The model by whose variance the cases are judged. Robust errors excuse a family's, but do not make it true."""
    return (model.problem.covariance and _with_free_variance(model)) or model


@remembered
def _with_free_variance(model: Model) -> Model | None:
    """Of the families that allow for overdispersion, the one with fewest outliers; unless gross cases cause it all."""
    if not (fault := family.wrong_variance(model)) or fault.kind != "overdispersion":
        return None
    plans = list(filter(None, map(Plan(model).then, family.other_variances(model, fault))))
    rest = without(model, (found := _suspects(model)).rows)
    # Any sample varies less without its tails, so the likelihood must prefer their loss too.
    if not family.wrong_variance(rest) and all(Plan(model).score(rest, found.apart) > plan.score() for plan in plans):
        return None
    return min((plan.model for plan in plans), key=lambda other: len(outliers(other).rows), default=None)


def suspects(model: Model) -> Outliers:
    return _suspects(judge(model))


@remembered
def _suspects(model: Model) -> Outliers:
    """A masked group goes first, since it can pull the fit away from good cases. A gross case then hides the next."""
    if model.problem.counts_cases or is_linear_probability(model):
        return Outliers()
    return _of_glm(model) if isinstance(model, GeneralizedModel) else _of_least_squares(model)


def _of_least_squares(model: Model) -> Outliers:
    if model.units is None:
        return _named(model, *_one_by_one(model, masked_group(model.fit, model.cases), np.arange(len(model.mask)))[:2])
    # The search for groups needs every column. A gross case makes its firm's other rows look far out too.
    return _named(model, *_one_by_one(model, Masked(), model.units)[:2])


def _of_glm(model: GeneralizedModel) -> Outliers:
    """With a known dispersion, a gross case makes any other look far out too."""
    group, found, rest = _one_by_one(model, _masked_in_glm(model), np.zeros(len(model.mask), int), 2 * _ROUNDS)
    if len(found) > len(group.rows) + 1:
        found = found[np.isin(found, group.rows) | ~(rest.surprises(found) < _critical(rest))]
    if not group.apart and np.sum(zeros := model.fit.y[found] == 0) > 2:  # a matter for question 1
        return Outliers(found[~zeros])
    return _named(model, group, found)


def _one_by_one(
    model: Model, group: Masked, sets: np.ndarray, rounds: int = _ROUNDS
) -> tuple[Masked, np.ndarray, Model]:
    """The group if it stands, all the suspects, and the others' model. A round takes only the worst of each set."""
    if not group.apart and model.problem.covariance:  # errors that go together make groups of their own
        group = Masked()
    found, rest = group.rows, without(model, group.rows)
    for _ in range(0 if is_two_valued(model) else 1 if is_large(model) else rounds):
        rows, worst = np.flatnonzero(rest.cases.outlier_pvalues < ONE_CASE), np.zeros(sets.max() + 1)
        sizes = np.abs(rest.cases.studentized[rows])
        np.maximum.at(worst, sets[rows], sizes)
        gross = sizes >= ALIKE * worst[sets[rows]]
        if not gross.any() or rest.fit.df_resid - gross.sum() < 1:
            break
        found = np.append(found, rows[gross][np.argsort(-sizes[gross])])
        rest = without(model, found)
    return group, found, rest


def _named(model: Model, group: Masked, found: np.ndarray) -> Outliers:
    hidden = len(group.rows) > 1 and not np.all(model.cases.outlier_pvalues[group.rows] < ONE_CASE)
    remote = group.apart or (len(group.rows) > 1 and np.isin(group.rows, group.remote).all())
    remote = remote or np.any(model.cases.leverage[found] > HIGH_LEVERAGE)
    return Outliers(found, group if hidden else None, bool(remote))


def _critical(model: Model, level: float = ONE_CASE) -> float:
    return float(-special.stdtrit(max(model.fit.df_resid, 1), level / 2 / max(model.fit.nobs, 1)))


def _masked_in_glm(model: GeneralizedModel) -> Masked:
    """Least squares on the scale of the link suggests a group, and the model's own deviance judges it."""
    for start, remote in suspects_of(model.fit, model.cases, None if model.problem.is_binary else model.glm.linked):
        rows = start
        for _ in range(_ROUNDS):  # take back whichever the rest can predict
            if len(rows) < 2 or (rest := without(model, rows)).fit.status != model.fit.status:
                break
            sizes = np.nan_to_num(rest.glm.surprise[rows], nan=np.inf) / np.sqrt(rest.excess)
            if np.all(far := sizes > (-special.ndtri(ONE_CASE / 2) if remote else _critical(rest))):
                unit = rest.fit.dispersion * rest.excess
                tail = special.chdtrc(len(rows), (model.fit.deviance - rest.fit.deviance) / unit)
                p = np.log(max(tail, 1e-300)) + log_choices(len(start) if remote else model.fit.nobs, len(rows), False)
                if p < np.log(STRICT if remote else LEVEL):
                    return Masked(rows[np.argsort(-sizes)], float(np.exp(p)), remote, rows)
                break
            rows = rows[far]
    return Masked()


@remembered
def outliers(model: Model) -> Outliers:
    """The suspects, but for those that a robust fit keeps, or that dependent errors or a wider spread explain."""
    found = _suspects(model := judge(model))
    if not len(rows := found.rows) or found.apart or (rest := without(model, rows)).fit.df_resid < 3:
        return found
    sizes, limit, alone = _distances(rest, rows), _critical(rest), model.cases.outlier_pvalues[rows] < ONE_CASE
    # With few cases for each coefficient, some half of them always agree closely.
    lasting = alone | (not found.masked or (is_roomy(model.fit) and not _robust_fit_keeps(model, rest, rows)))
    if dependence.serial_correlation(rest) or dependence.groups(rest):  # such errors make groups of their own
        lasting &= alone | (sizes > DOUBLE * limit)
    # The other cases must show the spread, or a gross error would explain itself.
    if variance.is_free(model) and (wider := residuals.tests(rest).spreads[0]).corrected < SIGNIFICANT:
        variances = variance.modelled(rest, residuals.along(model, wider.column, wider.bent))[rows]
        lasting &= (variances <= 1) | (sizes > limit * np.sqrt(variances))
    return found if lasting.all() else Outliers(rows[lasting])


def far_out(model: Model) -> np.ndarray:
    """Cases at twice the critical distance. A wider spread may explain them, but they are worth checking anyway."""
    return np.flatnonzero(np.abs(judge(model).cases.studentized) > DOUBLE * _critical(model))


def errors(model: Model, *, added: bool = False) -> Step | None:
    """Leave out those that stand clear of any tail, that a robust fit rejects, and that matter.

    A step that is `added` to other changes makes the remedy harder to follow, so it needs more evidence and size.
    """
    rows = outliers(model := judge(model)).rows
    if not len(rows) or (rest := without(model, rows)).fit.df_resid < 2:
        return None
    sizes = _distances(rest, rows)
    if added and sizes.max() < _critical(rest, STRICT):
        return None
    if variance.not_normal(rest):
        ranked = np.append(np.sort(sizes)[::-1], np.nanmax(np.abs(rest.cases.studentized)))
        gaps = np.flatnonzero(ranked[:-1] > DOUBLE * ranked[1:])
        if not len(gaps):
            return None
        rows = rows[sizes >= ranked[gaps[-1]]]
        rest = without(model, rows)
    if not _matter(model, rest, DOUBLE * SHIFT if added else SHIFT) or _robust_fit_keeps(model, rest, rows):
        return None
    proviso = f"if {agree(rows, 'it proves', 'they prove')} to be wrong or of another kind"
    words = f"leave out {case_list(model.problem.names, np.sort(rows), 'case')}, {proviso}"
    return Step("cases", words, {}, ("outlier", "influence", "leverage"), rows=rows)


def _distances(rest: Model, rows: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):  # the others may fit exactly
        sizes = rest.surprises(rows)
    return np.where(np.isnan(sizes), np.inf, sizes)


def _matter(model: Model, rest: Model, shift: float = SHIFT) -> bool:
    with np.errstate(divide="ignore", invalid="ignore"):
        shifts = np.abs(rest.fit.coef - model.fit.coef) / np.fmax(model.fit.stderr, stderr(rest))
    moved = np.nan_to_num(shifts[~are_nuisance(model.problem.names)]).max(initial=0)
    return bool(moved >= shift or rest.spread[0] <= (1 - TENTH) * model.spread[0])


@needs("linear")
def _robust_fit_keeps(model: Model, rest: Model, rows: np.ndarray) -> bool:
    """Whether the MM estimator, started from the other cases' fit, keeps most of them."""
    used = np.flatnonzero(model.fit.mask)
    e, Q = rest.errors(used) * np.sqrt(rest.fit.weights[used]), basis(model.fit)[:, used]

    def surplus(log_scale: float) -> float:
        u = np.minimum((e / (RESISTANT * np.exp(log_scale))) ** 2, 1)
        return float(np.sum(1 - (1 - u) * (1 - u) * (1 - u)) - model.fit.df_resid / 2)

    low, high = np.log(np.abs(e).max()) - 60, np.log(np.abs(e).max()) + 10
    if surplus(low) <= 0:  # most cases fit exactly
        return False
    while high - low > 1e-3:  # importing scipy.optimize would add a twentieth to a script's time
        middle = (low + high) / 2
        low, high = (middle, high) if surplus(middle) > 0 else (low, middle)

    def bisquare(e: np.ndarray) -> np.ndarray:
        return (1 - np.minimum((e / (EFFICIENT * np.exp(high))) ** 2, 1)) ** 2

    for _ in range(0 if is_large(model) else 20):
        e = residuals.reweighted(e, Q, bisquare(e))
    return not np.median(bisquare(e)[np.isin(used, rows)]) < REJECTED


def describe(model: Model, rows: np.ndarray, mended: bool) -> Fault:
    """`mended` says that they are outliers of a changed model."""
    found, rest, names = suspects(model), without(model, rows), model.problem.names
    cases, allowing = judge(model).cases, "" if judge(model) is model else "allowing for overdispersion, "
    worst = rows[np.argmax(np.nan_to_num(np.abs(cases.studentized[rows])))]
    t, p = cases.studentized[worst], cases.outlier_pvalues[worst]
    if found.masked and np.isin(found.masked.rows, rows).all():
        evidence = f"outliers that mask each other (as a group, allowing for the search, {pvalue(found.masked.pvalue)})"
    elif mended and not p < ONE_CASE:
        evidence = f"{agree(rows, 'an outlier', 'outliers')} of a model that fits better, though not of this one"
    else:
        size = f"studentized residual {number(t)}" if np.isfinite(t) else "the other cases fit exactly"
        evidence = f"{agree(rows, 'an outlier (', 'outliers (worst: ')}{allowing}{size}, Bonferroni {pvalue(p)})"
    before, after = (number(one.spread[1]) for one in (model, rest))
    change = "hardly changes" if before == after else f"goes from {before} to {after}"
    them = agree(rows, "it", "them")
    if _matter(model, rest):
        advice = f"Check {them}, but {agree(rows, 'it', 'they')} may be only the tail of the errors."
    else:
        advice = f"Check {them}, though nothing rests on {them}."
    return Fault(
        "outlier",
        f"{case_list(names, rows)} {agree(rows, 'is', 'are')} {evidence}. Without {them}, "
        f"{model.spread_name} {change} and {largest_change(model, rest)[1]}.",
        advice,
        rows,
    )


def excused(model: Model, rows: np.ndarray) -> Fault:
    return Fault(
        "influence",
        f"{case_list(model.problem.names, rows)} {agree(rows, 'lies', 'lie')} far from this fit, but not from that of "
        f"a better model, so keep {agree(rows, 'it', 'them')}.",
        rows=rows,
    )
