"""The terms that the operators of a formula make of its factors, with R's precedence and R's meaning."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from residax.formulas.limits import MOST_PAIRS, MOST_TERMS
from residax.formulas.tokens import CLOSERS, Kind, Token

Product = tuple[str, ...]  # the keys of a term's factors, in the order of its name
_Terms = dict[frozenset[str], Product]  # a:b and b:a are one term, which keeps its first spelling and place

_PRODUCTS = ("*", "/"), ("%in%",), (":",)  # from the loosest to the tightest
_POWERS = "^", "**"
_TOO_MANY = f"It expands to more than {MOST_TERMS:,} terms, which is the limit."


class Expansion(NamedTuple):
    intercept: bool
    terms: tuple[Product, ...]
    notes: tuple[str, ...]


class _Part(NamedTuple):
    terms: _Terms
    start: int
    end: int
    number: bool = False  # it is a bare 0 or 1, or adds a 1, so that a product of it would be arithmetic


def expand(formula: str, tokens: Sequence[Token], keys: Callable[[Token], list[str]]) -> Expansion:
    """`tokens` are those of the right-hand side. `keys` gives the factor of a name or a call, or those of a dot."""
    reader = _Reader(formula, tokens, keys)
    whole = reader.sum()
    if reader.rest:
        raise reader.unexpected(reader.rest[-1])
    return Expansion(reader.intercept, tuple(sorted(whole.terms.values(), key=len)), tuple(dict.fromkeys(reader.notes)))


def _collected(products: Iterable[Product]) -> _Terms:
    terms: _Terms = {}
    for product in products:
        if (key := frozenset(product)) not in terms:
            terms[key] = tuple(dict.fromkeys(product))
            if len(terms) > MOST_TERMS:
                raise SyntaxError(_TOO_MANY)
    return terms


def _union(*parts: _Terms) -> _Terms:
    return _collected(product for part in parts for product in part.values())


def _interactions(left: _Terms, right: _Terms) -> _Terms:
    if len(left) * len(right) > MOST_PAIRS:
        raise SyntaxError(f"A product in it pairs more than {MOST_PAIRS:,} terms, which is the limit.")
    return _collected(first + second for first in left.values() for second in right.values())


def _within(outer: _Terms, inner: _Terms) -> _Terms:
    return _interactions(_collected([tuple(itertools.chain(*outer.values()))]), inner)


def _power(base: _Terms, exponent: int) -> _Terms:
    terms = base
    for _ in range(exponent - 1):
        terms, lower = _interactions(terms, base), terms
        if list(terms.values()) == list(lower.values()):
            break
    return terms


class _Reader:
    """Each method reads the operators of one precedence. As in R, the last 0 or 1 decides on the intercept."""

    def __init__(self, formula: str, tokens: Sequence[Token], keys: Callable[[Token], list[str]]) -> None:
        self.formula, self.keys, self.rest = formula, keys, list(reversed(tokens))
        self.intercept, self.subtracting, self.notes = True, False, list[str]()
        self.has_dot = any(token.text == "." for token in tokens)

    def _take(self, *signs: str) -> Token | None:
        found = self.rest and self.rest[-1].kind is Kind.SIGN and self.rest[-1].text in signs
        return self.rest.pop() if found else None

    def _text(self, first: _Part | Token, last: _Part | Token) -> str:
        return self.formula[first.start : last.end]

    def _arithmetic(self, first: _Part | Token, last: _Part | Token) -> SyntaxError:
        text = self._text(first, last)
        return SyntaxError(f"Outside a call, {text} is not arithmetic. For its value, write I({text}).")

    def unexpected(self, token: Token) -> SyntaxError:
        text = self._text(token, token)
        if text == "|":
            return SyntaxError(
                "It must have one right-hand side. One '|' may follow it, before the factors to absorb, as in "
                "y ~ x | firm. There are no random effects or instruments. For logic, write I(a | b)."
            )
        if token.kind is not Kind.SIGN or text in CLOSERS:
            chain = " A chain of methods needs I() around it." if text.startswith(".") else ""
            return SyntaxError(f"An operator is missing before {text}.{chain}")
        if text in CLOSERS.values():
            return SyntaxError(f"A term is missing before {text!r}.")
        if text[0] in "'\"":
            return SyntaxError(f"The text {text} is not a term. Write a column's name without quotes.")
        return SyntaxError(f"{text!r} is out of place. Arithmetic, comparisons and logic need I() around them.")

    def sum(self) -> _Part:
        first = last = self._product()
        terms, number = dict(first.terms), first.number
        adds_one = first.number and self.intercept != self.subtracting
        while sign := self._take("+", "-"):
            if sign.text == "+":
                last = self._product()
                terms |= {key: product for key, product in last.terms.items() if key not in terms}
                adds_one |= last.number and self.intercept != self.subtracting
            else:
                last = self._subtracted(self._product)
                if last.terms and not last.terms.keys() & terms.keys() and not self.has_dot:
                    self._note_idle_minus(sign, last)
                terms = {key: product for key, product in terms.items() if key not in last.terms}
            if len(terms) > MOST_TERMS:
                raise SyntaxError(_TOO_MANY)
            number |= last.number
        return _Part(terms, first.start, last.end, adds_one or (number and not terms))

    def _subtracted(self, read: Callable[[], _Part]) -> _Part:
        self.subtracting = not self.subtracting
        part = read()
        self.subtracting = not self.subtracting
        return part

    def _note_idle_minus(self, sign: Token, part: _Part) -> None:
        self.notes.append(
            f"In a formula, a minus takes out a term that stands before it, so {self._text(sign, part)} changes "
            "nothing. For a difference or a negative, use I()."
        )

    def _product(self, level: int = 0) -> _Part:
        if level == len(_PRODUCTS):
            return self._signed()
        left = self._product(level + 1)
        while sign := self._take(*_PRODUCTS[level]):
            right = self._product(level + 1)
            left = _Part(self._multiplied(left, sign.text, right), left.start, right.end)
        return left

    def _multiplied(self, left: _Part, sign: str, right: _Part) -> _Terms:
        if left.number or right.number or (not left.terms and sign in ("*", "/")):
            raise self._arithmetic(left, right)
        if len(left.terms) == 1 and left.terms == right.terms:
            text = self._text(left, right)
            self.notes.append(
                f"In a formula, {text} crosses a term with itself, which adds nothing. Use I() for arithmetic."
            )
        if sign == "%in%":
            return _within(right.terms, left.terms)
        if sign == "/":
            return _union(left.terms, _within(left.terms, right.terms))
        interactions = _interactions(left.terms, right.terms)
        return interactions if sign == ":" else _union(left.terms, right.terms, interactions)

    def _signed(self) -> _Part:
        signs = list(iter(lambda: self._take("+", "-"), None))
        minuses = [sign for sign in signs if sign.text == "-"]
        part = self._subtracted(self._raised) if len(minuses) % 2 else self._raised()
        if minuses and part.terms:
            self._note_idle_minus(minuses[0], part)
        return part._replace(terms={} if minuses else part.terms, start=signs[0].start if signs else part.start)

    def _raised(self) -> _Part:
        base = self._atom()
        if not (sign := self._take(*_POWERS)):
            return base
        last = self._exponent(sign)
        exponent = re.fullmatch(r"[\s(]*([1-9][0-9]*)(?:\.0*|L)?[\s)]*", self.formula[sign.end : last.end])
        if base.number or not exponent:
            raise self._arithmetic(base, last)
        if len(base.terms) == 1:
            name, power = self._text(base, base), exponent[1]
            self.notes.append(
                f"In a formula, {name}**{power} and {name}^{power} cross {name} with itself, which adds nothing. "
                f"For its power, write I({name}**{power})."
            )
        return _Part(_power(base.terms, int(min(float(exponent[1]), MOST_TERMS))), base.start, last.end)

    def _exponent(self, sign: Token) -> Token:
        """Passes over what follows a power's sign, and returns the last token of it."""
        last, depth = sign, 0
        while depth or last.text in ("+", "-", *_POWERS) or (self.rest and self.rest[-1].text in _POWERS):
            if not self.rest:
                raise SyntaxError(f"A number is missing after {sign.text!r}.")
            last = self.rest.pop()
            if last.kind is Kind.SIGN:
                depth += (last.text in CLOSERS) - (last.text in CLOSERS.values())
            if depth < 0:
                raise SyntaxError(f"A number is missing after {sign.text!r}.")
        return last

    def _atom(self) -> _Part:
        if not self.rest:
            raise SyntaxError("A term is missing at its end.")
        if opener := self._take(*CLOSERS):
            inner = self.sum()
            if not (closer := self._take(CLOSERS[opener.text])):
                raise self.unexpected(self.rest[-1])
            return inner._replace(start=opener.start, end=closer.end)
        token = self.rest.pop()
        if token.kind is Kind.SIGN:
            raise self.unexpected(token)
        if token.kind is not Kind.NUMBER:
            return _Part(_collected((key,) for key in self.keys(token)), token.start, token.end)
        if (value := float(token.text.removesuffix("L"))) not in (0, 1):
            raise SyntaxError(
                f"The number {token.text} is not a term: only 0 and 1 are, which drop and add the intercept. "
                "Arithmetic needs I() around it, as in I(x / 100)."
            )
        self.intercept = bool(value) != self.subtracting
        return _Part({}, token.start, token.end, number=True)
