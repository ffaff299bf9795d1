"""Wrong shapes, dtypes and options raise at once, and say what to pass."""

import numpy as np
import pytest
from kernels import MODELS, N, prepared

import residax as rx

X, Y = MODELS["plain"]["X"], MODELS["plain"]["y"]
MISTAKES = [
    (lambda _: rx.fit(X, Y[:-1]), ValueError, r"`X` has 30 rows, so `y` must have shape \(\.\.\., 30\)"),
    (lambda _: rx.fit(X, Y[:, None]), ValueError, r"Pass `y\[\.\.\., 0\]`"),
    (lambda _: rx.fit(Y, Y), ValueError, "add_intercept"),
    (lambda _: rx.fit(X[:0], Y[:0]), ValueError, "no rows"),
    (lambda _: rx.fit([[1, 2], [3]], [1, 2]), ValueError, "rectangular"),
    (lambda _: rx.fit(X, Y, weights=Y[:3]), ValueError, "`weights` must have shape"),
    (lambda _: rx.fit(X, Y, columns=[True]), ValueError, "5 columns"),
    (lambda _: rx.fit(X, Y, mask=np.arange(N)), TypeError, "booleans"),
    (lambda _: rx.fit(X, Y.astype(str)), TypeError, "real numbers"),
    (lambda _: rx.fit(X, Y + 1j), TypeError, "real numbers"),
    (lambda _: rx.fit(X, Y, dtype="float16"), ValueError, "float32"),
    (lambda _: rx.fit([X] * 2, [Y] * 3), ValueError, "axes that count models"),
    (lambda _: rx.leverage(X), TypeError, r"rx\.fit\(X, y\)"),
    (lambda fit: rx.leverage_at(fit, X[:, :3]), ValueError, "5 columns"),
    (lambda fit: rx.coefficient_table(fit, 95), ValueError, "between 0 and 1"),
    (lambda fit: rx.outlier_test(fit, 0), ValueError, "between 0 and 1"),
    (lambda fit: rx.flag(fit, "belsley"), ValueError, "'kutner'"),
    (lambda fit: rx.flag(fit, rx.cutoffs(fit).replace(leverage=np.ones(7))), ValueError, "`leverage`.*30"),
    (lambda fit: rx.anova(fit, (0, 1, 2)), ValueError, "each of the 5 columns"),
    (lambda fit: rx.gvif(fit, (0, 1, 3, 3, 3)), ValueError, "none skipped"),
    (lambda fit: rx.curvature_test(fit, Y[:3]), ValueError, "30 rows"),
    (lambda fit: rx.breusch_pagan(fit, X[:7]), ValueError, "30 rows"),
    (lambda fit: rx.robust_covariance(fit, "hc3"), ValueError, "'HC3'"),
    (lambda fit: rx.durbin_watson(fit, "both"), ValueError, "'two-sided'"),
    (lambda fit: rx.breusch_godfrey(fit, 0), ValueError, "from 1 to 29"),
    (lambda fit: rx.breusch_godfrey(fit, 1.5), TypeError, "integer"),
    (lambda fit: rx.joint_influence(fit, [30]), ValueError, "from 0 to 29"),
    (lambda fit: rx.joint_influence(fit, Y > 15), TypeError, "flatnonzero"),
    (lambda fit: rx.influential_set(fit, 5, 2, 1), ValueError, "from 0 to 4"),
    (lambda fit: rx.influential_set(fit, 1, 2, "up"), ValueError, "1, -1"),
    (lambda fit: rx.empirical_weights(fit, Y, groups=Y), ValueError, "not both"),
    (lambda _: rx.stabilize(Y, "logit"), ValueError, "'arcsine'"),
    (lambda _: rx.loess(Y, Y, span=2), ValueError, "between 0 and 1"),
]


@pytest.mark.parametrize(("mistake", "error", "advice"), MISTAKES)
def test_message(mistake, error, advice):
    with pytest.raises(error, match=advice):
        mistake(prepared("plain")["fit"])
