"""The tests of a model's residuals, which several questions share since one program holds them all."""

from typing import NamedTuple

import numpy as np

from residax.advice.shared.estimates import slopes
from residax.advice.shared.fitting import is_large, sample
from residax.advice.shared.memory import remembered
from residax.advice.shared.models import Model
from residax.advice.shared.structure import sequence
from residax.core.generalized import working
from residax.core.padding import pad
from residax.diagnostics.evidence import Evidence, residual_evidence
from residax.frames.wording import pvalue
from residax.runtime.running.programs import for_numpy

FITTED = -1  # in place of a column


class VarianceTest(NamedTuple):
    """The test that the variance changes along one direction."""

    column: int
    bent: bool  # it follows the distance from the column's mean
    test: Evidence
    corrected: float  # the p-value, allowing for the choice of direction


class Tests(NamedTuple):
    normality: Evidence
    lag: Evidence
    variances: list[VarianceTest]  # strongest first


def standardized(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have a residual, and those residuals with equal variances, at a root mean square of 1."""
    rows = np.flatnonzero(working(model.fit).mask & (model.cases.slack > 0))
    r = model.cases.pearson[rows] / np.sqrt(model.cases.slack[rows])
    return rows, r / (np.sqrt(np.mean(r**2)) or 1) if len(r) else r


def along(model: Model, column: int, bent: bool = False) -> np.ndarray:
    """A column or the fitted values, centred, from -1 to 1 at most, and 0 in rows not in use."""
    fit, rows = model.fit, working(model.fit).mask
    values = model.tied_predictor(rows) if column == FITTED else fit.X[rows, column]
    z = np.zeros(len(rows))
    if len(values) and np.ptp(values) > 0:
        values = (values - values.mean()) / np.ptp(values)
        z[rows] = values**2 - np.mean(values**2) if bent else values
    return z


def quoted(model: Model, test: Evidence) -> str:
    return pvalue(test.pvalue) + (f" in a sample of {sample(model).fit.nobs:,} rows" if is_large(model) else "")


@remembered
def tests(model: Model) -> Tests:
    """Each direction takes as long as a fit. So besides the fitted values, only the most promising are tested."""
    if is_large(model):
        return tests(sample(model))
    last, problem, (rows, r) = working(model.wide), model.problem, standardized(model)
    columns = np.flatnonzero(slopes(problem.names) & ~model.fit.aliased).tolist()

    def promise(column: int, bent: bool) -> float:
        z = along(model, column, bent)[rows]
        return float(abs(z @ (r**2 - 1)) / np.sqrt(z @ z)) if z @ z > 1e-20 else 0.0

    # The fitted values have one share of the level, the columns another, and their squares a third.
    straight = sorted(columns, key=lambda column: -promise(column, False))[:2]
    bent = max([*columns, FITTED], key=lambda column: promise(column, True))
    shares = 3 if len(columns) > 1 else 2
    tried = [*((j, False, len(columns)) for j in straight), (FITTED, False, 1), (bent, True, len(columns) + 1)]
    directions = np.zeros((4, len(last.y)))
    directions[: len(tried)] = [pad(along(model, column, bent)) for column, bent, _ in tried]

    worth = last.df_resid + 1
    if problem.is_clustered:
        worth = min(worth, max(len(np.unique(codes[model.fit.mask])) for codes, _ in problem.groupings))
    elif problem.lags:
        worth = min(worth, last.nobs // (problem.lags + 1))
    used, follows = sequence(problem, working(model.fit).mask)
    order = np.append(used, np.flatnonzero(~last.mask)).astype(np.int32)
    follows = np.pad(follows, (0, len(order) - len(used)))
    normality, (z, df, p), lag = for_numpy(residual_evidence, last, directions, order, follows, np.int32(worth))
    variances = [
        VarianceTest(column, bent, Evidence(z[i], df, p[i]), float(np.nan_to_num(p[i] * shares * count, nan=1)))
        for i, (column, bent, count) in enumerate(tried)
    ]
    return Tests(normality, lag, sorted(variances, key=lambda spread: float(f"{spread.corrected:.6g}")))
