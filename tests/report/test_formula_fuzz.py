"""Whatever is typed, the reader gives a model or an error in the user's words, and gives it at once."""

import random
import re

import numpy as np
import pandas as pd
import pytest

from residax.formulas import limits
from residax.formulas.building import from_formula
from residax.formulas.parsing import parse

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        **dict(zip("yxz", RNG.uniform(1, 3, (3, 12)), strict=True)),
        "w": [np.nan, *range(11)],
        "k": np.arange(12) % 3,
        "f": np.arange(12) % 2 == 0,
        "g": list("aabbcc") * 2,
        "body weight": np.arange(12.0),
    }
)
VALID = [
    "y ~ x * g + (z + k)^2 - 1",
    "log(y) ~ . - w + offset(z)",
    "y - z ~ g / x + k %in% g",
    "y ~ C(g, contr.treatment('b')):poly(x, 2, raw=TRUE)",
    "y ~ ifelse(w > 2 & !f, x^2, -1)",
    "y ~ I(k %in% 2:1) + pmax(w, 3, na.rm=TRUE)",
    "y ~ relevel(factor(k, levels=c(2, 1, 0)), ref='1')",
    "y ~ bs(x, df=4) + {x %/% 2 + k %% 2}",
    "y ~ `body weight` + log(Q('body weight'))",
    "y ~ I([v > 1 for v in x]) + w.fillna(0) + I(x.map(lambda v: v + 1))",
    "cbind(k, 3 - k) ~ ns(x, 2) + scale(z)",
]
PIECES = [
    *"yxzwkfgZ0123.~+-*/:^|&!<=,()[]{}`'\"%#$@;\\ \n\té",
    *("**", "%in%", "%%", "%/%", "==", ":=", "1e400", "99999999999999999999", "0.5", "2L", "NA", "TRUE", "None", "1j"),
    *("I(", "C(", "c(", "Q(", "log(", "poly(", "factor(", "offset(", "cbind(", "np.", "na.rm=", "contr.sum", "''"),
    *("lambda", "not", "in", "if", "for", "yield", "await", "body weight"),
]
INTERNALS = re.compile(
    r"(?<![^\W_])_[a-z]+\d*_(?![a-z])|_quoted_|_formulaic|na__rm|as_factor|as_numeric|is_na|Boundary_knots"
    r"|<lambda>|<locals>|<formula>|<unknown>|residax|formulaic|Operand|Vector|FactorValues|[A-Za-z]Error\b|\x1b"
)


def mistyped(rng):
    if rng.random() < 0.2:
        return rng.choice(["y ~ {}", "y ~ I({})", "{} ~ x"]).format(" ".join(rng.choices(PIECES, k=rng.randint(1, 5))))
    pieces = re.findall(r"%\w*/?%|[\w.]+|\s*\S", rng.choice(VALID))
    for _ in range(rng.choice([1, 1, 2, 3])):
        place = rng.randrange(len(pieces))
        pieces[place : place + rng.randint(0, 1)] = rng.choices(PIECES, k=rng.choice([0, 1, 1, 1]))
    return "".join(pieces)


def outcome(formula):
    """The error's message, or None for a model."""
    try:
        problem = from_formula(formula, DATA, {}, family="binomial")
    except (ValueError, TypeError) as error:
        assert type(error).__name__ in ("ValueError", "TypeError", "NotUsable"), formula
        assert not INTERNALS.search(str(error)), (formula, str(error))
        return str(error)
    assert problem.X.shape == (len(DATA), len(problem.names.columns)), formula
    assert not INTERNALS.search(" ".join([*problem.names.columns, *problem.notes, problem.formula()])), formula
    return None


@pytest.mark.filterwarnings("ignore")  # of libraries, about the nonsense that they are given
def test_every_string_gives_a_model_or_an_error_without_our_internals():
    assert not any(map(outcome, VALID))
    rng = random.Random(0)
    models = [outcome(mistyped(rng)) for _ in range(1500)].count(None)
    assert 50 < models < 750


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x z", "missing before z"),
        ("y ~ (x]", "']' closes no bracket"),
        ("y ~ log(x", "'\\(' is never closed"),
        ("y ~ 'x'", "without quotes"),
        ("y ~ x > 2", r"I\(\)"),
        ("y ~ x %*% z", "out of place"),
        ("y ~ x + (1 | g)", "one right-hand side"),
        ("y ~ log(x).abs()", "chain of methods"),
        ('y ~ C(g, "b", 1, 2, 3)', r'^C\(g, "b", 1, 2, 3\) cannot'),
        ('y ~ x + C(g, "b")', r'^C\(g, "b"\) cannot'),
        ("y ~ I(x^2 +)", r"I\(x\^2 \+\) is not a valid"),
        ("y ~ as.integer(x)", "calls as.integer"),
        ("y ~ offset(g)", r"offset\(g\) must be one numeric"),
        ("y ~ I(x * 1j)", "complex"),
    ],
)
def test_a_mistake_is_named(formula, message):
    assert re.search(message, outcome(formula))


@pytest.mark.parametrize("name", ["_rx0_", "_rx99_", "_in_", "_step3_", "_f0_"])
@pytest.mark.parametrize("form", ["y ~ x + {}", "y ~ I(x + {})"])
def test_our_own_names_mean_nothing_in_a_formula(form, name):
    with pytest.raises(ValueError, match=f"no column '{name}'"):
        from_formula(form.format(name), DATA, {})


WIDE = pd.DataFrame(RNG.normal(size=(200, 41)), columns=["y", *(f"x{j}" for j in range(40))])
TWO_LEVELS = [f"C(x{j} > 0)" for j in range(40)]
HUGE = {
    "power": ("y ~ .^40", "10,000 terms"),
    "product": (f"y ~ {' * '.join(WIDE.columns[1:])}", "10,000 terms"),
    "pairs": ("y ~ (.^3 - x1):(.^3)", "limit"),
    "few terms, many pairs": ("y ~ {0}:{0}".format(f"({' * '.join(WIDE.columns[1:12])})"), "pairs"),
    "columns": ("y ~ C(x0):C(x1):C(x2)", "10,000 columns"),
    "factors": (f"y ~ {':'.join(TWO_LEVELS)}", "factors"),
    "brackets": (f"y ~ {'(' * 5000}x0{')' * 5000}", "nested"),
    "calls": (f"y ~ {'abs(' * 5000}x0{')' * 5000}", "nested"),
    "signs": (f"y ~ I({'-' * 5000}x0)", "too many steps"),
    "sum": (f"y ~ I({' + '.join(['x0'] * 3000)})", "too many steps"),
    "range": ("y ~ I(x0 %in% 1:99999999999)", "range may have"),
    "Python's range": ("y ~ I(x0 %in% c(range(99999999999)))", "range may have"),
    "degree": ("y ~ poly(x0, 99999999, raw=TRUE)", "its degree .* 100 at most"),
    "spline's degree": ("y ~ bs(x0, degree=99999)", "its degree .* 100 at most"),
    **{name: (f"y ~ {name}(x0, df=99999999)", "its df .* 1,000 at most") for name in ("bs", "ns", "cr", "cc")},
    "number": ("y ~ I(x0 + 9^9^9^9)", "inf"),
}


@pytest.mark.parametrize("name", HUGE)
def test_what_is_too_large_is_refused(name):
    formula, message = HUGE[name]
    with pytest.raises(ValueError, match=message) as caught:
        from_formula(formula, WIDE, {}).check()
    assert len(str(caught.value)) < 500


@pytest.mark.parametrize("power", ["3", "20", "9" * 5000], ids=len)
def test_a_high_power_of_few_terms_is_their_product(power):
    names = from_formula(f"y ~ (x + z + k)^{power}", DATA, {}).names
    assert names.columns == ("Intercept", "x", "z", "k", "x:z", "x:k", "z:k", "x:z:k")


def test_the_limit_on_terms_is_reached_and_not_passed():
    names = [f"x{j}" for j in range(limits.MOST_TERMS + 1)]
    assert len(parse("~ . ", names[1:], (), response=False).terms) == limits.MOST_TERMS
    with pytest.raises(SyntaxError, match="limit"):
        parse("~ .", names, (), response=False)
