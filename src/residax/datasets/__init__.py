"""Seven small published tables, for examples and tests. The copies were exported from R 4.2.2's `datasets` and `MASS`.

savings: savings ratios of 50 countries, 1960 to 1970 (R's `LifeCycleSavings`).
    Belsley, Kuh and Welsch (1980), Regression Diagnostics, Wiley; collected by Sterling (1977).
stackloss: 21 days of a plant that oxidises ammonia.
    Brownlee (1965), Statistical Theory and Methodology in Science and Engineering, 2nd edition, Wiley.
longley: 16 years of highly collinear economic series.
    Longley (1967), Journal of the American Statistical Association 62, 819-841.
anscombe: four sets of 11 points with the same regression line.
    Anscombe (1973), The American Statistician 27, 17-21.
mammals: the mean body weight (kg) and brain weight (g) of 62 land mammals.
    Allison and Cicchetti (1976), Science 194, 732-734, as selected by Weisberg (1985), Applied Linear Regression.
nile: the yearly flow of the Nile at Aswan, 1871 to 1970, in 10^8 cubic metres (R's `Nile`).
    Cobb (1978), Biometrika 65, 243-251.
chicks: the weights (g) of 50 chicks on four diets, in their first 21 days (R's `ChickWeight`).
    Crowder and Hand (1990), Analysis of Repeated Measures, Chapman and Hall.
"""

import csv
from importlib import resources

import numpy as np

__all__ = ["load"]

_NAMES = ("savings", "stackloss", "longley", "anscombe", "mammals", "nile", "chicks")


def load(name: str) -> dict[str, np.ndarray]:
    """A dict of NumPy columns: "savings", "stackloss", "longley", "anscombe", "mammals", "nile" or "chicks".

    >>> list(rx.datasets.load("savings"))
    ['country', 'sr', 'pop15', 'pop75', 'dpi', 'ddpi']
    """
    if name not in _NAMES:
        raise ValueError(f"There is no data set {name!r}. Choose from {', '.join(map(repr, _NAMES))}.")
    rows = csv.reader(resources.files(__name__).joinpath(f"{name}.csv").read_text(encoding="utf-8").splitlines())
    return {
        title: np.array(cells, str if title in ("country", "species") else float)
        for title, *cells in zip(*rows, strict=True)
    }
