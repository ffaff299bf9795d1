"""A formula has the meaning that it has in R, or else an error or a note. R's values come from r_formulas.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from residax.formulas.building import from_formula

R = json.loads(Path(__file__).with_name("r_formulas.json").read_text())["values"]
DATA = pd.DataFrame(R["data"]).astype({"f": bool, "b": "boolean"})
DATA[["g", "h"]] = np.array(list("abc"))[DATA[["g", "h"]] - 1]


def read(right, **scope):
    return from_formula(f"y ~ {right}", DATA, scope)


@pytest.mark.parametrize("expression", R["expressions"])
def test_an_expression_has_rs_value_and_keeps_it_when_it_is_written_out(expression):
    problem, expected = read(f"0 + I({expression})"), np.array(R["expressions"][expression], float)
    np.testing.assert_allclose(problem.X[:, 0], expected, 1e-12)
    np.testing.assert_array_equal(from_formula(problem.formula(), DATA, {}).X, problem.X)


@pytest.mark.parametrize("right", R["formulas"])
def test_a_formula_has_rs_span(right):
    problem, expected = read(right), R["formulas"][right]
    assert ("Intercept" in problem.names.columns) == expected["intercept"]
    np.testing.assert_allclose(problem.X @ np.linalg.lstsq(problem.X, DATA.y)[0], expected["fitted"], atol=1e-9)


@pytest.mark.parametrize(
    "right",
    [
        *("1/x", "z + 1/x", "2*x", "2:x", "x/100", "x + 2", "x - 0.5", "x*1", "0*x", "x:1", "x/1e3", "-x*z"),
        *("x^0.5", "x^-1", "x^z", "2^x", "x^0", "(x + 1)^2", "x*(1 - z)", "x/(1 + z)", "x %% 2", "x %/% z", "!f"),
    ],
)
def test_arithmetic_outside_a_call_is_refused(right):
    with pytest.raises(ValueError, match=r"I\("):
        read(right)


@pytest.mark.parametrize(
    ("right", "note"),
    [
        ("x^2", "I(x**2)"),
        ("(x - 1)^2", "I((x - 1)**2)"),
        ("x*x", "I()"),
        ("x - z", "- z changes nothing"),
        ("-x + z", "-x changes nothing"),
        ("y + x", "The response y"),
        ("I(x - x[1])", "x.iloc[0]"),
        ("I(k & 2)", "bits"),
        ("x:z + x:g", "every level of g"),
    ],
)
def test_what_may_be_a_slip_gets_a_note(right, note):
    (found,) = read(right).notes
    assert note in found


@pytest.mark.parametrize(
    "right", ["x * z - x:z - 1", ". - w - y", "I(k & 1 == 0)", "I(x - x[0])", "(x + z + g)^2", "x:h + x:g"]
)
def test_what_is_plain_gets_no_note(right):
    assert not read(right).notes


@pytest.mark.parametrize(
    ("right", "message"),
    [
        *((right, "no column 'Z'") for right in (". - Z", "x * z - x:Z", "x - log(Z)", ". - (w + Z)", "-Z + x")),
        ("x - logg(z)", "calls logg"),
        ("x - offset(z)", "cannot take out"),
    ],
)
@pytest.mark.parametrize("scope", [{}, {"Z": "something else"}])
def test_what_follows_a_minus_must_exist(right, message, scope):
    with pytest.raises(ValueError, match=r"log\(Z\)" if scope and "log(Z)" in right else message):
        read(right, **scope)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("scale(w, na.rm=TRUE)", "unexpected keyword argument 'na.rm'"),
        ("I(w - mean(w, na.rm=FALSE))", "unexpected keyword argument 'na.rm'"),
        ("sqrt(x, z)", "1 positional"),
        ("poly(x, 2, 3)", "one variable"),
        ("poly(k, 5)", "different values"),
        ("relevel(factor(k), ref=2)", 'ref="1"'),
        ("I(x:z)", "a range needs"),
        ("I(!g)", "neither true nor false"),
        ("I(x & 1)", "whole numbers"),
    ],
)
def test_an_argument_is_never_ignored_or_guessed_at(right, message):
    with pytest.raises(ValueError, match=message):
        read(right)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(k & 2 != 0 | f)", (DATA.k & 2 != 0) | DATA.f),
        ("I(k & mask)", DATA.k & 6),
        ("I(sum([x, z]))", DATA.x + DATA.z),
        ("I(x.iloc[0:18] * (k %in% 1:2))", DATA.x * DATA.k.isin([1, 2])),
        ("I(x.map(lambda v: -v))", -DATA.x),
        ("exp10(z)", 10**DATA.z),
    ],
)
def test_pythons_spellings(term, expected):
    np.testing.assert_allclose(read(f"0 + {term}", mask=6).X[:, 0], expected.to_numpy(float))


@pytest.mark.parametrize(
    ("right", "columns"),
    [
        ("h + x %in% h", ["h[T.b]", "h[a]:x", "h[b]:x"]),
        ("z:x + (k + x)^2", ["k", "x", "z:x", "k:x"]),
        ("I(k %in% 2:3) + I(!f)", ["I(k %in% c(range(2, 4)))", "I(f == False)"]),
        ("I(x - mean(x, na.rm=TRUE)) + I(k %% 2)", ["I(x - mean(x))", "I(k % 2)"]),
    ],
)
def test_columns_have_the_names_that_programs_look_up(right, columns):
    assert read(right).names.columns == ("Intercept", *columns)
