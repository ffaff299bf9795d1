"""The public fit of a generalized linear model."""

from jax.typing import DTypeLike

from residax.core.fitting import as_data
from residax.core.generalized import GLMFit
from residax.core.shapes import (
    AnyCaseFlags,
    AnyColumnFlags,
    AnyDesign,
    AnyPerCase,
)
from residax.models.estimators import PENALTIES, read_estimator
from residax.models.families import DEFAULT_LINKS
from residax.models.links import LINKS
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Flags, Numbers, one_of

_ROW = Numbers("n")


@kernel(
    X=Numbers("n p", kept=True),
    y=_ROW,
    family=one_of(*DEFAULT_LINKS),
    link=one_of(*LINKS),
    penalty=one_of(*PENALTIES),
    weights=_ROW,
    offset=_ROW,
    mask=Flags("n"),
    columns=Flags("p"),
)
def glm(
    X: AnyDesign,
    y: AnyPerCase,
    family: str,
    *,
    link: str | None = None,
    penalty: str | None = None,
    weights: AnyPerCase | None = None,
    offset: AnyPerCase | None = None,
    mask: AnyCaseFlags | None = None,
    columns: AnyColumnFlags | None = None,
    dtype: DTypeLike | None = None,
) -> GLMFit:
    """Fit a generalized linear model by maximum likelihood, with IRLS. R: `glm`, and `MASS::glm.nb`.

    `X`, `mask`, `columns`, `dtype` and missing values are as in `fit`, and other trouble likewise sets a status.
    A response outside the family's range is `INVALID_INPUT`. A coefficient that would be infinite is `SEPARATION`.
    Every fitted mean stays in the family's range, whatever the link, and an optimum at its very edge is `BOUNDARY`.

    Args:
        family: "binomial", "poisson", "negative_binomial", "gamma", "gaussian", "quasibinomial" or "quasipoisson".
            A binomial `y` is 0 or 1, or a proportion with the numbers of trials as `weights`.
        link: "log", "inverse" or "identity", and for proportions also "logit", "probit" or "cloglog". The default is
            "logit" for proportions, "log" for counts, "inverse" for "gamma" and "identity" for "gaussian".
        penalty: "firth" adds half the log-determinant of the information to the log-likelihood (R: `brglm2::brglmFit`).
            That removes most of the small-sample bias, and every estimate is finite, even under separation. It is for
            "binomial" with the logit link and "poisson" with the log link. Likelihood ratios are then penalised too.
        weights: (n) a case of weight w counts as the mean of w responses.
        offset: (n) a term with a coefficient of 1, such as the logarithm of an exposure.

    >>> fit = rx.glm(rx.add_intercept([0, 1, 2, 3]), [1, 3, 4, 9], "poisson")
    >>> fit.coef.round(2)
    array([0.21, 0.66])
    """
    return read_estimator(family, link, penalty).fit(as_data(X, y, weights, mask, columns), offset)
