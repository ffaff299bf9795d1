"""The size of each test of a 0/1 response, and the family-wise error rate of the permutations.

A size of 0.00001 would take millions of plain draws. So the candidates are drawn leaning toward the response, by
several amounts, and each is weighted by its likelihood ratio under the null hypothesis (importance sampling).
"""

import warnings
from collections.abc import Iterator

import jax
import numpy as np
from measuring import table
from scipy import optimize, special

import residax as rx

N, LEVELS, OUTCOMES = 2000, np.array([0.05, 1e-3, 1e-5]), 12
FREQUENCIES = {"common": np.geomspace(0.05, 0.5, OUTCOMES), "rare": np.geomspace(0.001, 0.01, OUTCOMES)}
DRAWS = {"score": 12_000, "likelihood": 1500, "wald": 1500}  # for each outcome
DEVIATIONS, STUDIES = (2, 3.3, 4.4), 1000


def candidates(rng: np.random.Generator, lean: np.ndarray, frequency: float) -> tuple[np.ndarray, np.ndarray]:
    """Counts of alleles, and their weights. Each tilt is as far from the null as a shift of so many deviations."""

    def cumulant(tilt: float) -> float:
        return 2 * np.log1p(frequency * np.expm1(tilt * lean)).sum()

    def chances(tilt: float) -> np.ndarray:
        return special.expit(special.logit(frequency) + tilt * lean)

    def tilt_for(shift: float, end: float) -> float:
        def excess(tilt: float) -> float:
            return 2 * tilt * lean @ chances(tilt) - cumulant(tilt) - shift**2 / 2

        return optimize.brentq(excess, 0, end) if excess(end) > 0 else end

    tilts = np.array([0, *(tilt_for(shift, end) for shift in DEVIATIONS for end in (-30, 30))])
    each = np.resize(np.array([chances(tilt) for tilt in tilts], "float32"), (max(DRAWS.values()), N))
    G = np.add(*(rng.random((2, *each.shape), "float32") < each), dtype="int8")
    ratios = np.outer(G @ lean, tilts) - [cumulant(tilt) for tilt in tilts]
    return G.T, len(tilts) * np.exp(-special.logsumexp(ratios, axis=1))


def sizes() -> Iterator[list[str]]:
    """Over the level, with their standard errors. Each outcome has candidates of another frequency."""
    rng = np.random.default_rng(0)
    for share in (0.5, 0.05, 0.01):
        for kind, frequencies in FREQUENCIES.items():
            found = {test: [] for test in DRAWS}
            for frequency in frequencies:
                x = rng.normal(size=N)
                latent = x / 2 + rng.logistic(size=N)
                data = {"x": x, "y": latent > np.quantile(latent, 1 - share)}
                lean = rx.glm(rx.add_intercept(x), data["y"], "binomial").residuals
                G, weights = candidates(rng, lean, frequency)
                for test, count in DRAWS.items():
                    options = {"family": "binomial", "test": test, "follow_up": 0}
                    pvalues = rx.scan("y ~ x", data, candidates=G[:, :count], **options)["pvalue"]
                    terms = weights[:count, None] * (pvalues[:, None] <= LEVELS) / LEVELS
                    found[test].append([terms.mean(axis=0), terms.var(axis=0) / count])
            means, errors = {}, []
            for test, parts in found.items():
                means[test], variances = np.swapaxes(parts, 0, 1)
                errors.append(np.sqrt(variances.sum(axis=0)).max() / OUTCOMES)
            figures = means["score"].max(axis=0), *(own.mean(axis=0) for own in means.values()), errors
            yield [f"{share:.0%} cases, {kind}", *(" / ".join(f"{value:.2f}" for value in cell) for cell in figures)]


def familywise() -> Iterator[list[str]]:
    """Each study has 40 samples and 200 columns, which share a factor with half their variance."""
    rng, n, width = np.random.default_rng(1), 40, 200
    draws = {"normal": rng.standard_normal, "skewed": lambda size: rng.lognormal(size=size)}
    for errors, correlation in (("normal", 0), ("skewed", 0), ("normal", 0.9), ("skewed", 0.9)):
        draw, found = draws[errors], []
        for study in range(STUDIES):
            z = draw(n)
            data = {"z": z, "x": correlation * z + np.sqrt(1 - correlation**2) * draw(n)}
            data["y"] = 10 * correlation * z + draw(n)
            G = draw((n, width)) + draw((n, 1)) + 10 * correlation * z[:, None]
            options = {"n_permutations": 199, "key": jax.random.key(study)}
            tables = (
                rx.scan("~ x + z", data, responses=G, term="x", **options),
                rx.scan("y ~ z", data, candidates=G, **options),
            )
            found.append([[own["fwer_pvalue"].min(), width * own["pvalue"].min()] for own in tables])
        name = f"{errors.capitalize()}{', with a strong covariate' * bool(correlation)}"
        yield [name, *(f"{ours:.1f} ({theirs:.1f})" for ours, theirs in 100 * np.mean(np.array(found) <= 0.05, axis=0))]


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # that the Wald test is missing under separation
    table(["Size over level", "Score, worst frequency", *(f'`"{test}"`' for test in DRAWS), "Largest errors"], sizes())
    table(["% of studies with a false hit (Bonferroni)", "Responses", "Candidates"], familywise())
