"""Multicollinearity: which effects the data cannot tell apart. That of fixed effects does not count."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import special

from residax.advice.findings import Fault
from residax.advice.shared.estimates import are_nuisance, fixed_effects, lost, slopes
from residax.advice.shared.fitting import fit_model
from residax.advice.shared.models import Model
from residax.advice.shared.thresholds import STRICT
from residax.core.generalized import working
from residax.core.status import Status
from residax.diagnostics.collinearity import inflation_of_terms
from residax.frames.wording import agree, listing, number

_INFLATED = 10  # the textbooks' mark, at which a standard error triples
_NOTHING_LEFT = 1e-3  # of a column's standard deviation, which may be the rounding of four digits
_SINGLE = np.finfo(np.float32)


def aliased(model: Model, before: Model | None) -> Iterator[Fault]:
    """`before` has the cases that `model` leaves out."""
    fit, names, gone = model.fit, model.problem.names, lost(model, before)
    if (missed := names.columns_where(gone)) and not fit.status & (Status.SEPARATION | Status.NOT_CONVERGED):
        yield Fault(
            "data",
            f"The {agree(missed, 'coefficient', 'coefficients')} of {listing(missed)} cannot be estimated without the "
            "cases left out, as when they were all of a level.",
            "If that was a factor's baseline, drop the rows from the data to get a new one." if len(missed) > 1 else "",
            urgent=len(missed) > 1,
            subject="lost",
        )
    affected = ~fit.estimable & ~gone & (~are_nuisance(names) | bool(names.absorbed))
    if (dropped := names.columns_where(fit.aliased & ~gone)) and affected.any():
        yield _of_dropped(model, dropped, affected)


def _of_dropped(model: Model, dropped: list[str], affected: np.ndarray) -> Fault:
    """Why these columns were dropped. The `affected` ones have no effect of their own."""
    fit, names = model.fit, model.problem.names
    hidden, others = names.columns_where(affected), names.columns_where(~fit.estimable & ~fit.aliased)
    steady, were = f"{listing(hidden)} {agree(hidden, 'does', 'do')} not vary once", agree(dropped, "was", "were")
    if names.absorbed and not others:
        text = (
            f"{steady} the effects of {listing([term.name for term in names.absorbed])} are absorbed, so the data say "
            f"nothing of {agree(hidden, 'its effect', 'their effects')}."
        )
        return Fault("data", text, urgent=True, subject="absorbed")
    if names.absorbed and len(set(np.array(names.terms)[affected])) == 1:  # as in an event study
        text = (
            f"{listing(dropped)} {were} dropped, since the absorbed effects hold the sum of the term's columns. "
            "Its other coefficients are differences from that baseline."
        )
        return Fault("data", text, subject="baseline")
    if (~fit.estimable & np.isin(names.terms, nuisance := fixed_effects(names))).any():
        text = (
            f"{steady} {listing([names.term(k).name for k in nuisance])} {agree(nuisance, 'is', 'are')} allowed for, "
            f"so the data say nothing of {agree(hidden, 'its effect', 'their separate effects')}."
        )
        return Fault("data", text, "Any coefficient shown is arbitrary.", urgent=True, subject="absorbed")
    parts = [*others, "the absorbed effects"] if names.absorbed else others
    cause = f"an exact combination of {listing(parts)}" if others else "zero in every row that is used"
    text = (
        f"{listing(dropped)} {agree(dropped, 'is', 'are each')} {cause}, and {were} dropped (aliased). "
        "The fitted values are unaffected, but the columns involved have no separate effects."
    )
    return Fault("collinearity", text, "Remove or merge one of them.", urgent=True)


def nearly_absorbed(model: Model) -> Fault | None:
    """A column that fixed effects explain but for its rounding, as firms and years do an age in float32."""
    problem, names, fit = model.problem, model.problem.names, model.fit
    unit = model.scale
    if not (names.absorbed or fixed_effects(names)) or not unit > 0:
        return None
    # A variable leaves little of its own square or interaction, and centring would undo that.
    reused = {name for k in problem.derived for name in names.term(k).variables}
    last, shares = working(fit), {}
    for j in np.flatnonzero(slopes(names) & ~are_nuisance(names) & (fit.stderr > 0)):
        x, weights, left = fit.X[last.mask, j], last.weights[last.mask], unit / fit.stderr[j]
        share = left / (np.sqrt(weights @ (x - np.average(x, weights=weights)) ** 2) or np.inf)
        variables = names.term(names.terms[j]).variables
        limit = max(_NOTHING_LEFT * reused.isdisjoint(variables), *(_rounding_of(model, name) for name in variables))
        if 0 < share < limit and not model.columns.pvalues[j] < STRICT:  # rounding would explain nothing
            shares[names.columns[j]] = share
    if not (found := list(shares)):
        return None
    return Fault(
        "collinearity",
        f"The fixed effects and the other columns explain {listing(found)} almost exactly: they leave "
        f"{agree(found, '', 'at most ')}{number(max(shares.values()), 1)} of {agree(found, 'its', 'their')} standard "
        f"deviation. If that is only rounding, as of float32 values, {agree(found, 'its', 'each')} coefficient means "
        "nothing.",
        f"If so, leave {agree(found, 'it', 'them')} out.",
        urgent=True,
    )


def _rounding_of(model: Model, name: str) -> float:
    """The most of a variable's standard deviation that float32 may have added. Small whole numbers are exact in it."""
    frame = model.problem.origin.frame
    if name not in frame.names or not frame.is_numeric(name, "f"):
        return 0
    x = frame.column(name).values[model.fit.mask]
    size = np.abs(x).max()
    if not (size < _SINGLE.max and np.all(x.astype(np.float32) == x)) or (size * _SINGLE.eps < 1 and not np.any(x % 1)):
        return 0
    return float(2 * _SINGLE.eps * size / (x.std() or np.inf))


def inflated(model: Model) -> Fault | None:
    problem, names, vif = model.problem, model.problem.names, model.columns.vif
    # A variable and its own square or interaction are collinear by construction, and centring would undo that.
    aside = np.isin(names.terms, [*problem.derived, *fixed_effects(names)])
    if not np.any(~aside & np.isfinite(vif) & (vif > _INFLATED)) or model.fit.df_resid < 1:
        return None
    if aside.any() or names.absorbed:
        X = np.where(aside | model.fit.aliased & bool(names.absorbed), 0 * problem.X, problem.X)
        plain = dataclasses.replace(problem, X=X, names=dataclasses.replace(names, absorbed=()))
        model = fit_model(plain, model.mask, model)
    fit = model.fit
    inflation = np.asarray(inflation_of_terms(model.padded, names.terms, model.columns.vif).adjusted) ** 2
    # With few cases, unrelated predictors are collinear by chance.
    others = max(fit.rank - fit.has_intercept - 1, 1)
    chance = len(inflation) * special.betainc((fit.df_resid + 1) / 2, others / 2, 1 / np.maximum(inflation, 1))
    serious = np.isfinite(inflation) & (inflation > _INFLATED) & (chance < STRICT)
    if not (terms := [j for j in np.argsort(-inflation) if serious[j]]):
        return None
    measures = ("VIF" if len(names.columns_of(j + 1)) == 1 else "adjusted GVIF squared" for j in terms)
    shown = [f"{names.term_names[j]} ({name} {number(inflation[j])})" for j, name in zip(terms, measures, strict=True)]
    return Fault(
        "collinearity",
        f"{listing(shown)} {agree(terms, 'is', 'are')} nearly determined by the other predictors. That "
        f"multicollinearity makes standard errors up to {number(np.sqrt(inflation[terms[0]]), 2)} times as large.",
        "Predictions are unharmed, but the separate effects are poorly known.",
    )
