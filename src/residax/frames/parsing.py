"""A formula's terms, by formulaic's own tokens and parser."""

import itertools
import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from residax.frames.expressions import Expression, normal
from residax.frames.naming import quoted


class Parsed(NamedTuple):
    response: Expression | None
    terms: Any  # formulaic's, whose factors are the keys of `factors`
    factors: dict[str, Expression]
    notes: tuple[str, ...]

    def spelled(self, text: str) -> str:
        """A name of formulaic's, with the factors as the user knows them."""
        return re.sub(r"_f\d+_", lambda key: self.factors[key[0]].label if key[0] in self.factors else key[0], text)


def parse(formula: str, names: Sequence[str], reserved: Collection[str], *, response: bool) -> Parsed:
    """`names` are the frame's columns. A dot stands for those that are not in the response or `reserved`."""
    import formulaic
    from formulaic.parser.algos.tokenize import tokenize

    text = normal(formula)
    tildes = [token for token in tokenize(text) if token.kind is token.Kind.OPERATOR and "~" in token.token]
    split = text.index("~", tildes[0].source_start) if tildes else -1
    left, right = text[: max(split, 0)].strip(), text[split + 1 :].strip()
    if len(tildes) > 1 or bool(left) != response or not right:
        raise ValueError(f"The formula must have the form '{'response ' * response}~ predictors'; got {formula!r}.")
    outcome = _read_side(left, names) if left else None
    rest = [name for name in names if name not in (*reserved, *(outcome.columns.values() if outcome else ()))]

    factors: dict[str, Expression] = {}

    def stand_in(expression: Expression) -> str:
        key = next((key for key, known in factors.items() if known.code == expression.code), f"_f{len(factors)}_")
        factors[key] = expression
        return key

    words = []
    for token in _joined(list(tokenize(right)), right, names):
        if token.token == "." and "." not in names:
            words.append(f"({' + '.join(stand_in(Expression.of_column(name, names)) for name in rest) or 1})")
        elif token.kind in (token.Kind.NAME, token.Kind.PYTHON):
            words.append(stand_in(_read_token(token, names)))
        else:
            words.append("%in%" if token.token == "in" else token.token)
    terms = formulaic.Formula(" ".join(words))
    if not isinstance(terms, formulaic.SimpleFormula):
        raise ValueError(f"The formula must have one right-hand side, without '|'; got {formula!r}.")

    notes = [
        f"In a formula, {name}**{power} and {name}^{power} cross {name} with itself, which adds nothing. "
        f"For its power, write I({name}**{power})."
        for word, operator, power in zip(words, words[1:], words[2:], strict=False)
        if operator in ("**", "^") and word in factors and (name := factors[word].text)
    ]
    used = {
        name for expression in (*factors.values(), *filter(None, [outcome])) for name in expression.columns.values()
    }
    notes += [
        f"The formula reads {name} as an expression. If you meant the column of that name, write {quoted(name)}."
        for name in needing_backticks(formula, names)
        if name not in used and not re.fullmatch(r"[\w. ]+", name)
    ]
    wanted = {factor.expr for term in terms for factor in term.factors}
    return Parsed(outcome, terms, {key: factor for key, factor in factors.items() if key in wanted}, tuple(notes))


def needing_backticks(formula: str, names: Sequence[str]) -> list[str]:
    """The columns whose names stand in the formula as they are, although it cannot read them so."""
    odd = (
        name for name in names if name.strip() and name in formula and quoted(name) != name and name not in ("0", "1")
    )
    return [name for name in odd if re.search(rf"(?<![\w.`'\"]){re.escape(name)}(?![\w.`'\"])", formula)]


def _joined(tokens: list[Any], text: str, names: Sequence[str]) -> list[Any]:
    """With each run of words that is one column's name as one token."""
    known, joined = set(map(normal, names)), []
    for wordy, group in itertools.groupby(tokens, lambda token: token.kind in (token.Kind.NAME, token.Kind.VALUE)):
        first, *others = run = list(group)
        if wordy and others and (phrase := text[first.source_start : others[-1].source_end + 1]) in known:
            run = [first.copy_with_attrs(token=phrase, kind="name")]
        joined += run
    return joined


def _read_token(token: Any, names: Sequence[str]) -> Expression:
    if token.kind is token.Kind.PYTHON:
        return Expression.read(token.token, names)
    for name in names:
        if normal(name) == token.token:
            return Expression.of_column(name, names)
    if not token.token.isidentifier() or quoted(token.token) != token.token:
        raise NameError(name=token.token)
    return Expression(token.token, names)


def _read_side(text: str, names: Sequence[str]) -> Expression:
    """The response is arithmetic, as in R, and not terms."""
    from formulaic.parser.algos.tokenize import tokenize

    tokens = _joined(list(tokenize(text)), text, names)
    return _read_token(tokens[0], names) if len(tokens) == 1 else Expression.read(text, names)
