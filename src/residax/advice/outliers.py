"""Question 4. Are some cases gross errors?"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from residax.advice import dependence, family, variance
from residax.advice.family import is_linear_probability, is_two_valued
from residax.advice.findings import Fault, Step
from residax.advice.shared import residuals
from residax.advice.shared.changes import largest_change
from residax.advice.shared.estimates import are_nuisance, stderr
from residax.advice.shared.fitting import is_checkable, is_large, without
from residax.advice.shared.masking import Masked, is_roomy, log_choices, masked_group, suspects_of
from residax.advice.shared.memory import remembered
from residax.advice.shared.models import GeneralizedModel, Model
from residax.advice.shared.plans import Plan, changes_of, unless_it_fails
from residax.advice.shared.structure import time_index
from residax.advice.shared.thresholds import LEVEL, ONE_CASE, SIGNIFICANT, STRICT
from residax.core.generalized import working
from residax.diagnostics.robust import robust_fit
from residax.frames.wording import agree, case_list, number, pvalue

_ROUNDS = 3
_ALIKE = 0.8  # residuals within this share of the largest cannot be mere effects of its pull
_BENDS = 0.5  # the leverage at which a case has more say in its fitted value than all the others
_GROSS = 2  # times the critical distance, which no tail, wider spread or dependence excuses
_CLEAR = 2  # times as far out as the next case, which sets a case apart from a long tail
_RUINOUS = 2  # times the spread of the other cases
_SHIFT, _SHRINKS = 0.5, 0.9  # a deletion matters if it moves a coefficient by so many errors, or the spread by a tenth
_JOINT_SHIFT = 1  # the same for a deletion that would lengthen another remedy
_REJECTED = 0.25  # the bisquare's weight at 3.3 standard deviations, where one normal error in 1,000 lies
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
        gross = sizes >= _ALIKE * worst[sets[rows]]
        if not gross.any() or rest.fit.df_resid - gross.sum() < 1:
            break
        found = np.append(found, rows[gross][np.argsort(-sizes[gross])])
        rest = without(model, found)
    return group, found, rest


def _named(model: Model, group: Masked, found: np.ndarray) -> Outliers:
    hidden = len(group.rows) > 1 and not np.all(model.cases.outlier_pvalues[group.rows] < ONE_CASE)
    remote = group.apart or (len(group.rows) > 1 and np.isin(group.rows, group.remote).all())
    remote = remote or np.any(model.cases.leverage[found] > _BENDS)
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
    lasting = alone | (not found.masked or (is_roomy(model.fit) and not _robust_fit_keeps(model, rows)))
    in_time = (model.problem.timeline or time_index(model.problem)) and np.median(sizes) < _GROSS * limit
    if dependence.serial_correlation(model if in_time else rest) or dependence.groups(rest):
        lasting &= alone | (sizes > _GROSS * limit)  # such errors come in groups
    # The other cases must show the spread, or a gross error would explain itself.
    if variance.is_free(model) and (wider := residuals.tests(rest).variances[0]).corrected < SIGNIFICANT:
        variances = variance.modelled(rest, residuals.along(model, wider.column, wider.bent))[rows]
        lasting &= (variances <= 1) | (sizes > limit * np.sqrt(variances))
    return found if lasting.all() else Outliers(rows[lasting])


def far_out(model: Model) -> np.ndarray:
    """Cases at twice the critical distance. A wider spread may explain them, but they are worth checking anyway."""
    return np.flatnonzero(np.abs(judge(model).cases.studentized) > _GROSS * _critical(model))


def set_aside(model: Model) -> Model:
    """What the outliers alone cause is theirs, and what they hide should be seen."""
    return without(model, outliers(model).rows)


def with_or_without(model: Model, shape: Callable[[Model, bool], Plan]) -> Plan:
    """Either the other cases say what the model should be, or a simple change absorbs the outliers."""
    rest = without(model, rows := outliers(model).rows)
    # A new term can bend to meet remote cases, so only the others can show that it is real.
    with_them = shape(model, not (len(rows) and suspects(model).remote))
    if not len(rows) or rest.fit.df_resid < 3 or not is_checkable(rest):
        return with_them
    steps = (unless_it_fails(shape, rest, True) or with_them).steps
    if changes_of(steps) == changes_of(with_them.steps) or (by_the_rest := Plan(model).then(*steps)) is None:
        return with_them
    absorbed = 1 - np.isin(rows, suspects(with_them.model).rows).mean()
    if absorbed > 0.5 and by_the_rest.intricacy and suspects(model).apart:  # they are the far end of the same curve
        return with_them
    return with_them if absorbed and _best_score(with_them) > _best_score(by_the_rest) else by_the_rest


def _best_score(plan: Plan) -> float:
    found = suspects(plan.model)
    return max(plan.score(), plan.score(without(plan.model, found.rows), found.apart))


def blunders(model: Model, lasting: np.ndarray) -> Plan | None:
    """Errors that outlast a change of the model, and double the spread, must be checked before anything else."""
    step = errors(model, outliers(model).rows) if len(lasting) and not is_large(model) else None
    if step is None or np.mean(np.isin(step.rows, lasting)) <= 0.5 or (plan := Plan(model).then(step)) is None:
        return None
    # If others take their place, they were only the end of a long tail.
    in_a_tail = np.isin(outliers(plan.model).rows, outliers(model).rows).any()
    return None if in_a_tail or model.spread[0] <= _RUINOUS * plan.model.spread[0] else plan


def errors(model: Model, among: np.ndarray, *, alone: bool = True) -> Step | None:
    """Leave out those that stand clear of any tail, that a robust fit rejects, and that matter.

    Unless the deletion is the whole remedy, only gross errors need it.
    """
    rows = outliers(model := judge(model)).rows
    rows = rows[np.isin(rows, among)]
    if not len(rows) or (rest := without(model, rows)).fit.df_resid < 2:
        return None
    sizes = _distances(rest, rows)
    if not alone:
        if not (gross := sizes > _GROSS * _critical(rest)).any():
            return None
        rows, sizes, rest = rows[gross], sizes[gross], without(model, rows[gross])
    if variance.not_normal(rest):
        ranked = np.append(np.sort(sizes)[::-1], np.nanmax(np.abs(rest.cases.studentized)))
        gaps = np.flatnonzero(ranked[:-1] > _CLEAR * ranked[1:])
        if not len(gaps):
            return None
        rows = rows[sizes >= ranked[gaps[-1]]]
        rest = without(model, rows)
    if not _matter(model, rest, _SHIFT if alone else _JOINT_SHIFT) or _robust_fit_keeps(model, rows):
        return None
    proviso = f"if {agree(rows, 'it proves', 'they prove')} to be wrong or of another kind"
    words = f"leave out {case_list(model.problem.names, np.sort(rows), 'case')}, {proviso}"
    return Step("cases", words, {}, ("outlier", "influence", "leverage"), rows=rows)


def _distances(rest: Model, rows: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):  # the others may fit exactly
        sizes = rest.surprises(rows)
    return np.where(np.isnan(sizes), np.inf, sizes)


def _matter(model: Model, rest: Model, shift: float = _SHIFT) -> bool:
    with np.errstate(divide="ignore", invalid="ignore"):
        shifts = np.abs(rest.fit.coef - model.fit.coef) / np.fmax(model.fit.stderr, stderr(rest))
    moved = np.nan_to_num(shifts[~are_nuisance(model.problem.names)]).max(initial=0)
    return bool(moved >= shift or rest.spread[0] <= _SHRINKS * model.spread[0])


def _robust_fit_keeps(model: Model, rows: np.ndarray) -> bool:
    """Most of a group. It takes seconds to compile, so a single case is left to its own test."""
    if len(rows) < 2 or is_large(model) or not (model.offers("linear") and model.offers("columns")):
        return False
    return bool(np.median(_robustness(model)[rows]) >= _REJECTED)


@remembered
def _robustness(model: Model) -> np.ndarray:
    return np.asarray(robust_fit(working(model.wide)).robustness)


def describe(model: Model, rows: np.ndarray) -> Fault:
    found, rest, names = suspects(model), without(model, rows), model.problem.names
    cases, allowing = judge(model).cases, "" if judge(model) is model else "allowing for overdispersion, "
    worst = rows[np.argmax(np.nan_to_num(np.abs(cases.studentized[rows])))]
    t, p = cases.studentized[worst], cases.outlier_pvalues[worst]
    if found.masked and np.isin(found.masked.rows, rows).sum() > 1:
        evidence = f"outliers that mask each other (as a group, allowing for the search, {pvalue(found.masked.pvalue)})"
    elif not p < ONE_CASE and not np.isin(rows, outliers(model).rows).all():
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
        advice = f"Check {them}, though little rests on {them}."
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
