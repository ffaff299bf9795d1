"""A search over simple powers of the response and the predictors, and over squares, cubes and interactions.

Each move is charged in twice the log-likelihood, for its coefficients and for how many like it were tried.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from residax.core.generalized import working
from residax.core.padding import padded_width
from residax.diagnostics import likelihoods
from residax.diagnostics.trials import try_fits
from residax.frames.wording import listing
from residax.report.analysis import MOST_COLUMNS, Analysis

_MOST_MOVES = 4
_SHARE = 0.05  # of its gain, that a shape loses for each plain move: in a large sample any move is significant
_WORK = 4e6  # rows times columns squared, beyond which fewer variables are tried


class Power(NamedTuple):
    name: str
    spelling: str
    function: Callable[[np.ndarray], np.ndarray]
    charge: float


_LOG = Power("logarithm of", "log({})", np.log, 2)
_LOG1P = Power("logarithm of one more than", "log1p({})", np.log1p, 4)
_ROOT = Power("square root of", "sqrt({})", np.sqrt, 5)
_RECIPROCAL = Power("reciprocal of", "I(1 / {})", np.reciprocal, 6)
_SQUARE = Power("square of", "I({}**2)", np.square, 8)
_LOGIT = Power("logit of", "qlogis({})", lambda y: np.log(y / (1 - y)), 2)
SPELLED = "log", "log1p", "sqrt", "qlogis", "I"


def _powers(values: np.ndarray, response: bool = False) -> list[Power]:
    low, high = values.min(), values.max()
    if low < 0 or np.all((values == low) | (values == high)):
        return []
    if low == 0:
        return [_ROOT, *[_LOG1P] * bool(high > 5)]
    return [_LOG, _ROOT, _RECIPROCAL, *[_SQUARE] * response, *[_LOGIT] * bool(response and high < 1)]


class Shape(NamedTuple):
    """A change of the formula. Terms go by their numbers."""

    response: Power | None = None
    powers: tuple[tuple[int, Power], ...] = ()
    products: tuple[tuple[int, ...], ...] = ()

    @property
    def moves(self) -> set[object]:
        return {*filter(None, [self.response]), *self.powers, *self.products}

    @property
    def simplicity(self) -> float:
        """The share of its gain that counts."""
        powers = {power for _, power in self.powers}
        moves = sum(power.charge / 4 for power in powers) + (self.response.charge / 4 if self.response else 0)
        moves += sum(len(product) - 1 + bool(self.response or powers) for product in self.products)
        return (1 - _SHARE) ** moves


class Reshaping:
    """The search, on some `rows` of one fit. For a GLM it runs on the last weighted fit, so its gains are rough."""

    def __init__(self, analysis: Analysis, rows: np.ndarray, doubtful: np.ndarray) -> None:
        """A new term must earn its place without the `doubtful` rows too."""
        self._trusted = np.setdiff1d(rows, doubtful) if len(doubtful) else None
        self._analysis, self._names, last = analysis, analysis.names, working(analysis.fit)
        self._rows = rows = rows[last.mask[rows]]
        self._X, self._y, self._root = (
            np.where(last.aliased, 0, last.X[rows]),
            last.y[rows],
            np.sqrt(last.weights[rows]),
        )
        self._terms = {number: self._names.term(number) for number in self._names.numbers}
        self._places = {number: self._names.columns_of(number) for number in self._terms}
        self._chosen = self._promising()[: 8 if self._X.size * self._X.shape[1] < _WORK else 2]
        self._options = {number: _powers(self._everywhere(number)) for number in self._chosen if self._is_free(number)}

    def _everywhere(self, number: int) -> np.ndarray:
        return np.asarray(self._analysis.fit.X[self._analysis.fit.mask, self._places[number][0]])

    def _promising(self) -> list[int]:
        """The main effects, by the strongest sign that they are curved, interact or matter."""
        analysis, terms = self._analysis, np.array(self._names.terms)
        strength = -np.log(np.nan_to_num(analysis.per_column("pvalues"), nan=1) + 1e-6) / 4
        for pair, t in zip(analysis.pairs, np.nan_to_num(np.abs(analysis.checks["products"].statistic)), strict=True):
            strength[pair] = np.maximum(strength[pair], t * (pair[0] >= 0))
        main = [k for k, term in self._terms.items() if len(term.parts) == 1 and len(self._places[k]) <= MOST_COLUMNS]
        return sorted((k for k in main if k not in analysis.problem.derived), key=lambda k: -strength[terms == k].max())

    def _is_free(self, number: int) -> bool:
        """Whether it is a plain variable, that other terms use only as it is."""
        term = self._terms[number]
        sharing = (other for other in self._terms.values() if term.variables[0] in other.variables)
        return term.is_variable and all(term.text in other.parts for other in sharing)

    def _responses(self) -> list[Power]:
        problem, fit = self._analysis.problem, self._analysis.fit
        transformed = problem.origin.response.startswith(("log", "np.log", "sqrt", "np.sqrt", "qlogis", "I(1 /"))
        plain = not (problem.family or transformed or problem.offset is not None) and fit.has_intercept
        return _powers(fit.y[fit.mask], response=True) if plain else []

    def best(self) -> list[Shape]:
        """The best shape for each power of the response, and the best without any, in order."""
        if not np.isfinite(base := self.fitness([Shape()])[0]):
            return []
        found = [self._climb(Shape(power), base) for power in (None, *self._responses())]
        shapes = [shape for gain, shape in sorted(found, key=lambda pair: -pair[0]) if gain > 0]
        return [
            shape for i, shape in enumerate(shapes) if not any(better.moves <= shape.moves for better in shapes[:i])
        ]

    def _climb(self, shape: Shape, base: float) -> tuple[float, Shape]:
        for _ in range(_MOST_MOVES):
            shapes = [shape, *self._neighbours(shape)]
            charges = np.array([self.charge(other) for other in shapes])
            gains = self.fitness(shapes) - base
            gains = np.minimum(gains, gains * [other.simplicity for other in shapes]) - charges
            if self._trusted is not None:
                curves = [other.products != shape.products for other in shapes]
                trusted = self.fitness(shapes, self._trusted) - charges / 2
                gains[curves & (trusted < trusted[0])] = -np.inf
            if not (best := int(gains.argmax())):
                break
            shape = shapes[best]
        return gains[best], shape

    def _neighbours(self, shape: Shape) -> Iterator[Shape]:
        powered, raised = dict(shape.powers), {product[0] for product in shape.products if len(set(product)) == 1}
        free = {number: powers for number, powers in self._options.items() if number not in raised}
        for number, powers in free.items():
            yield from (shape._replace(powers=tuple((powered | {number: p}).items())) for p in powers)
        if len(logs := {number: _LOG for number, powers in free.items() if _LOG in powers}) > 1:
            yield shape._replace(powers=tuple((powered | logs).items()))
        curved = [k for k in self._chosen if len(self._places[k]) == 1 and not self._terms[k].levels]
        additions = [[(k, k)] for k in curved] + [[(k, k), (k, k, k)] for k in curved]
        additions += [[pair] for pair in itertools.combinations(sorted(self._chosen), 2)]
        for products in additions:
            if products[-1] not in shape.products:
                yield shape._replace(products=tuple(dict.fromkeys([*shape.products, *products])))

    def fitness(self, shapes: list[Shape], rows: np.ndarray | None = None) -> np.ndarray:
        """Twice the log-likelihood, on all the rows of the search or on these `rows` of the fit."""
        mask = np.ones(len(self._y), bool) if rows is None else np.isin(self._rows, rows)
        (n, p), most = self._X.shape, max(sum(map(self._width, shape.products)) for shape in shapes)
        width = padded_width(n, p) if p + most <= padded_width(n, p) else padded_width(n, p + most + 3)
        trials = try_fits(((*self._data(shape), mask) for shape in shapes), n, max(width, p + most))
        if self._analysis.is_glm:
            fitness = -trials.sse / max(self._analysis.numbers["dispersion"], self._analysis.fit.dispersion)
        else:
            fitness = likelihoods.of_squares(trials.sse, mask.sum())
        fitness += [2 * self.log_slopes(shape, self._rows[mask]) for shape in shapes]
        return np.where((trials.df > 2) & np.isfinite(fitness), fitness, -np.inf)

    def _width(self, product: tuple[int, ...]) -> int:
        return math.prod(len(self._places[number]) for number in product)

    def _data(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        X = self._X.copy()
        for number, power in shape.powers:
            (column,), text = self._places[number], self._terms[number].text
            values = self._X[:, column]
            changed = power.function(values)
            for other in (other for other, term in self._terms.items() if text in term.parts):
                X[:, self._places[other]] *= (changed / np.where(values == 0, 1, values))[:, None]
        blocks = [X]
        for product in shape.products:
            block = np.ones((len(X), 1))
            for number in product:
                block = (block[:, :, None] * X[:, None, self._places[number]]).reshape(len(X), -1)
            blocks.append(block)
        y = shape.response.function(self._y) if shape.response else self._y
        return np.hstack(blocks) * self._root[:, None], y * self._root

    def log_slopes(self, shape: Shape, rows: np.ndarray) -> float:
        """The log of the Jacobian of the response's power. A response with zeros counts as rounded."""
        if shape.response is None:
            return 0.0
        fit = self._analysis.fit
        y, every = fit.y[rows], fit.y[fit.mask]
        step = (
            every[every > 0].min() / 2
            if every.min() == 0
            else 1e-6 * np.minimum(y, np.abs(1 - y) if shape.response is _LOGIT else y)
        )
        rise = shape.response.function(y + step) - shape.response.function(np.maximum(y - step, 0))
        return float(np.log(np.abs(rise) / (2 * step)).sum())

    def charge(self, shape: Shape) -> float:
        k, n = max(len(self._chosen), 1), len(self._y)
        logs = [power for _, power in shape.powers if power is _LOG]
        # Logarithms all round are one familiar idea, and not a choice for each variable.
        all_round = len(logs) == sum(_LOG in powers for powers in self._options.values()) == len(shape.powers)
        if logs and all_round:
            charge = 1.0 if shape.response is _LOG else 3.0 + len(logs)
        else:
            charge = sum(power.charge + 1 + 2 * math.log(k) for _, power in shape.powers)
        for product in shape.products:
            choices = k if len(set(product)) == 1 else k * (k - 1) / 2
            charge += self._width(product) * math.log(n) + 2 * math.log(choices) + 2 * len(product) - 2
        return charge + (shape.response.charge + 1 if shape.response else 0)

    def formula(self, shape: Shape) -> str:
        problem = self._analysis.problem
        renamed = {self._terms[k].text: power.spelling.format(self._terms[k].text) for k, power in shape.powers}
        texts = {k: ":".join(renamed.get(part, part) for part in term.parts) for k, term in self._terms.items()}
        added = [
            f"I({texts[k[0]]}**{len(k)})" if len(set(k)) == 1 else ":".join(texts[number] for number in k)
            for k in shape.products
        ]
        response = shape.response and shape.response.spelling.format(problem.origin.response)
        return problem.formula(response, [*texts.values(), *added])

    def description(self, shape: Shape) -> str:
        changed = [(self._names.response, shape.response), *((self._terms[k].name, power) for k, power in shape.powers)]
        taken = [
            f"the {power.name} {listing([name for name, own in changed if own is power], most=8)}"
            for power in dict.fromkeys(power for _, power in changed if power)
        ]
        names = [[self._terms[number].name for number in product] for product in shape.products]
        added = [
            f"the interaction of {a} and {b[0]}" if a != b[0] else f"the {'square' if len(b) == 1 else 'cube'} of {a}"
            for a, *b in names
        ]
        text = ", and ".join(f"{verb} {listing(parts)}" for verb, parts in (("take", taken), ("add", added)) if parts)
        return text[0].upper() + text[1:]
