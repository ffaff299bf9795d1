"""Question 1. Is it the right kind of model?"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from residax.advice.findings import Fault, Kind, Step
from residax.advice.shared.models import GeneralizedModel, Model, needs
from residax.advice.shared.plans import Plan
from residax.advice.shared.thresholds import LEVEL
from residax.core.status import Status
from residax.diagnostics.evidence import Evidence
from residax.frames.naming import shorten
from residax.frames.wording import agree, case_list, listing, number, pvalue
from residax.models.families import DEFAULT_LINKS, KNOWN_DISPERSION

SUBJECT = "family"
_WRONG_ERRORS = 0.1  # a standard error that is wrong by a tenth turns a test at 5% into one at 3% or 7.5%
_EXTRA_ZEROS, _FEWEST_ZEROS = 0.1, 0.02  # as shares of the expected zeros, and of the cases
_PILE = 3  # percentages at a bound
_COUNTS = Step("family", "fit a Poisson model of the counts", {"family": "poisson"}, subject=SUBJECT)
_PROPORTIONS = Step("family", "fit a fractional logit model of the shares", {"family": "quasibinomial"}, (), SUBJECT)
FIRTH = Step("family", "use Firth's penalty, which keeps every estimate finite", {"penalty": "firth"}, ("separation",))
_FIRTH_NEEDS = 'penalty="firth" gives finite estimates, in a logistic or Poisson model.'


def is_two_valued(model: Model) -> bool:
    """Such a response has events, and no outliers. One or two odd values among equal ones are still outliers."""
    y = model.problem.y[model.fit.mask]
    if model.problem.is_binary or len(y) < 8:
        return model.problem.is_binary
    low, high = np.sum(y == y.min()), np.sum(y == y.max())
    return bool(low + high == len(y) and (min(low, high) >= 3 or (y.min(), y.max()) == (0, 1)))


@needs("linear")
def is_linear_probability(model: Model) -> bool:
    return is_two_valued(model)


def is_whole(values: np.ndarray, tolerance: float = 0) -> bool:
    return bool(np.all(np.abs(values - np.round(values)) <= tolerance))


def two_values(model: Model) -> Fault | None:
    """Robust errors show that a linear probability model was meant."""
    fit, problem = model.fit, model.problem
    if problem.covariance or not (is_linear_probability(model) and fit.sigma > 0):
        return None
    outside = np.count_nonzero((fit.fitted < fit.y[fit.mask].min()) | (fit.fitted > fit.y[fit.mask].max()))
    beyond = f" {outside:,} fitted values lie outside its range." if outside > 1 else ""
    return Fault(
        "family",
        f"The response {problem.names.response} takes only two values, so its errors cannot be normal or of equal "
        f"variance, and its rarer value is no outlier.{beyond}",
    )


def logistic(model: Model) -> Step:
    problem, values = model.problem, np.unique(model.problem.y[model.fit.mask])
    response = f"I({problem.origin.response} > {values.mean():.12g})"
    changes = {} if list(values) == [0, 1] else {"formula": problem.formula(response)}
    return Step("family", "fit a logistic model", changes | {"family": "binomial"}, ("family",), SUBJECT)


@needs("linear")
def for_response(model: Model) -> Step | None:
    """The family that the values of a least-squares response suggest. It must still fit better."""
    y, weights = model.fit.y[model.fit.mask], model.fit.weights[model.fit.mask]
    if y.min() < 0 or model.problem.offset is not None:
        return None
    if y.max() == 100 and np.isin(y, (0, 100)).sum() >= _PILE:
        formula = model.problem.formula(f"I({model.problem.origin.response} / 100)")
        return _PROPORTIONS._replace(changes={"formula": formula} | _PROPORTIONS.changes, slope=lambda y: 0 * y + 0.01)
    if y.max() > 1:  # whole numbers that never come near 0 may as well be measurements, and have a logarithm
        return _COUNTS if is_whole(y) and np.isin((0, 1), y).all() and np.all(weights == 1) else None
    if weights.max() > 1 and is_whole(weights) and is_whole(weights * y, 0.01):
        return Step("family", "fit a logistic model of the proportions", {"family": "binomial"}, subject=SUBJECT)
    return _PROPORTIONS if y.min() == 0 or y.max() > 0.5 else None  # well below 1, the logarithm does the same


def is_plausible(plan: Plan) -> bool:
    """Whole numbers that vary less than counts do are scores or measurements."""
    return not any(s.mends[:1] == ("underdispersion",) and "poisson" in s.changes["family"] for s in plan.steps)


def mend(plan: Plan, mend_mean: Callable[[Plan], Plan]) -> Plan:
    """A missing term also widens the spread, so the family's variance is blamed only if that fault outlasts it."""
    best = mend_mean(plan)
    for ask in (dispersion, zeros):
        if fault := ask(best.model):
            tried = filter(None, map((plan if ask is dispersion else best).then, other_variances(best.model, fault)))
            best = mend_mean(changed) if (changed := next(tried, None)) else best
    return best


def separation(model: Model) -> Fault | None:
    fit, names = model.fit, model.problem.names
    if not fit.status & Status.SEPARATION or np.ptp(fit.y[fit.mask]) == 0:
        return None
    rows = np.flatnonzero(fit.mask & np.isinf(fit.linear_predictor))
    lost = names.columns_where(np.isnan(fit.coef) & ~fit.aliased)
    if len(rows) == fit.nobs:
        evidence = "The predictors part the outcomes perfectly (separation), so no coefficient has a finite estimate."
        advice = "Unless the response was computed from them, use fewer terms. " + _FIRTH_NEEDS
        return Fault("separation", evidence, advice, rows)
    test = "rx.compare can still test such a term, against the model without it."
    if kind := model.problem.covariance:  # which `compare` would ignore
        test = f"Such a term has no test with {kind} errors, unless you merge the level with another."
    return Fault(
        "separation",
        f"{''.join(_pure_levels(model, rows))}The model predicts {case_list(names, rows, 'case')} exactly "
        f"(separation). The {agree(lost, 'coefficient', 'coefficients')} of {listing(lost or ['some columns'])} "
        f"would be infinite, and {agree(lost, 'is', 'are')} not given. The others come from the remaining cases.",
        f"The cases are not wrong. {test} {_FIRTH_NEEDS}",
        rows,
    )


def _pure_levels(model: Model, rows: np.ndarray) -> Iterator[str]:
    """A sentence for each outcome: the levels, cells or values of a dummy in which every case is separated with it."""
    fit, names, labels = model.fit, model.problem.names, dict[str, np.ndarray]()
    for k, term in names.by_number.items():
        if term.levels:
            labels[term.text] = np.array([f"{term.variables[0]} is {v}" for v in term.levels], object)[term.codes]
        elif len(term.parts) == 1 and len(ends := np.unique((x := fit.X[:, names.columns_of(k)[0]])[fit.mask])) == 2:
            labels[term.text] = np.array([f"{term.name} is {end:g}" for end in ends], object)[1 * (x > ends[0])]
    for y in np.unique(fit.y[rows]):
        left, found = (own := np.isin(np.arange(len(fit.y)), rows) & (fit.y == y)), []
        for term in (term for term in names.by_number.values() if labels.keys() >= {*term.parts}):
            cells = functools.reduce(lambda a, b: a + " and " + b, (labels[part] for part in term.parts))
            pure = set(cells[left]) - set(cells[fit.mask & ~own])
            found += [shorten(cell, 80) for cell in sorted(pure)]
            left = left & [cell not in pure for cell in cells]
        yield f"The response is always {y:g} where {listing(found, joint='or')}. " if found else ""


def unvarying(model: Model) -> Fault | None:
    """Separated cases all have one outcome, which a sandwich would take for a small variance."""
    if not (model.problem.covariance and (said := penalty_alone(model))):
        return None
    lack = f"Separated cases show no variance, so such a term has no {model.problem.covariance} standard error."
    return Fault("data", f"{said} {lack}", urgent=True, subject="unvarying")


def penalty_alone(model: Model) -> str:
    if not (named := model.problem.names.columns_where(model.columns.separated)):
        return ""
    leak = " Make sure that the response was not computed from the predictors." * bool(model.columns.separated.all())
    return f"Only the penalty keeps {listing(named)} finite (separation). rx.compare tests such a term best.{leak}"


def dispersion(model: Model) -> Fault | None:
    """A wrong variance harms only the standard errors, so robust ones leave nothing to say."""
    return None if model.problem.covariance else wrong_variance(model)


@needs("family")
def wrong_variance(model: GeneralizedModel) -> Fault | None:
    if model.glm.overdispersion is None or model.problem.is_binary:
        return None
    ratio = float(model.glm.dispersion)
    z, _, p = model.glm.overdispersion if ratio > 1 else underdispersion_test(model)
    if not (p < LEVEL and abs(ratio**0.5 - 1) > _WRONG_ERRORS):
        return None
    return Fault(
        "overdispersion" if ratio > 1 else "underdispersion",
        f"The responses vary {number(ratio)} times as much as a {model.problem.family} model allows (z = {number(z)}, "
        f"{pvalue(p)}), so the standard errors should be about {number(ratio**0.5)} times as large.",
    )


def underdispersion_test(model: GeneralizedModel) -> Evidence:
    """Pearson's statistic against a chi-square of the same mean and variance, which small counts make larger."""
    fit, rows = model.fit, (model.cases.leverage > 0) & ~model.glm.unvarying
    mean, weights, df = fit.fitted[rows], fit.weights[rows], rows.sum() - model.cases.leverage[rows].sum()
    unit = mean * (1 - mean) if fit.family == "binomial" else mean
    with np.errstate(divide="ignore", over="ignore"):  # a mean may round to the end of its range
        variance = np.mean(2 + (1 - 6 * unit * (fit.family == "binomial")) / (weights * unit)) if rows.any() else 0
    if not (0 < variance < np.inf and df >= 1):
        return Evidence(np.nan, df, np.nan)
    shape = 2 * df / variance
    p = special.chdtr(shape, shape * model.glm.dispersion)
    return Evidence((model.glm.dispersion - 1) * np.sqrt(shape / 2), df, p)


def other_variances(model: Model, fault: Fault) -> Iterator[Step]:
    """Best first. A free factor keeps the coefficients as they are, and needs only the mean to be right."""
    family, link = str(model.problem.family), model.problem.link
    own = {} if link == DEFAULT_LINKS[family] else {"link": link}
    if fault.kind == "overdispersion" and family == "poisson":
        changes = {"family": "negative_binomial", **own}
        yield Step("family", "fit a negative binomial model", changes, (fault.kind,), SUBJECT)
    quasi = "quasibinomial" if family == "binomial" else "quasipoisson"
    words = f"fit a {quasi} model, which assumes only a mean and a variance"
    mends: tuple[Kind, ...] = fault.kind, "overdispersion", "underdispersion", "zeros"
    yield Step("family", words, {"family": quasi, **own}, mends, SUBJECT)


def zeros(model: Model) -> Fault | None:
    """The count of zeros against its expectation. The test ignores that the model was fitted, and so is cautious."""
    fit, family = model.fit, model.problem.family
    if family not in KNOWN_DISPERSION or model.problem.is_binary:
        return None
    mean, weights, observed = fit.fitted[fit.mask], fit.weights[fit.mask], int(np.sum(fit.y[fit.mask] == 0))
    if family == "binomial":
        chances = (1 - mean) ** weights
    else:
        rates = fit.theta * np.log1p(mean / fit.theta) if np.isfinite(fit.theta) else mean
        chances = np.exp(-weights * rates)
    expected = chances.sum()
    if not observed - expected > max(_EXTRA_ZEROS * expected, _FEWEST_ZEROS * fit.nobs, 1):
        return None
    # The binomial with the same mean and variance
    share = np.clip(chances @ chances / max(expected, 1e-300), 1e-12, 1 - 1e-12)
    p = special.betainc(observed, max(expected / share - observed + 1, 1), share)
    evidence = (
        f"There are {observed:,} zeros, where a {family.replace('_', ' ')} model expects {number(expected)} "
        f"({pvalue(p)}). Some cases may have had no chance of an event."
    )
    return Fault("zeros", evidence, "Ask what sets the zeros apart.") if p < LEVEL else None
