"""The wait for a report in a first process and in the next, against a script that prints statsmodels' influence."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial

import numpy as np
from measuring import empty_cache, in_new_process, seconds, table

DATA = """
import importlib.util, pathlib, pandas
data = pandas.read_csv(pathlib.Path(importlib.util.find_spec("residax").origin).parent / "datasets" / "savings.csv")
formula = "sr ~ pop15 + pop75 + dpi + ddpi"
"""
THEIRS = "import statsmodels.formula.api as smf; print(smf.ols(formula, data).fit().get_influence().summary_frame())"
OURS = {
    "printed, with no finding": "print(rx.diagnose(formula, data))",
    "printed, with remedies": "print(rx.diagnose(formula, data.assign(sr=1.4**data.sr)))",
    "printed, for a logistic model": "print(rx.diagnose(formula, data.assign(sr=data.sr > 10), family='binomial'))",
    "`to_html`": "rx.diagnose(formula, data).to_html()",
}
LARGE = """
import time, numpy as np, residax as rx
rng = np.random.default_rng(0)
X, e = rx.add_intercept(rng.normal(size=(1_000_000, 9))), rng.normal(size=1_000_000)
y, start = {}, time.perf_counter()
str(rx.diagnose(X, y))
print(time.perf_counter() - start)
"""


def run(script: str) -> None:
    subprocess.run([sys.executable, "-c", DATA + script], check=True, stdout=subprocess.DEVNULL, timeout=300)


def small() -> Iterator[list[str]]:
    for name, code in OURS.items():
        rounds, ours = [], f"import residax as rx; {code}"
        for _ in range(3):
            with empty_cache():
                rounds.append([seconds(partial(run, script)) for script in (ours, THEIRS, ours)])
        first, theirs, second = np.median(rounds, axis=0)
        yield [name, *(f"{value:.1f}" for value in (first, first / theirs, second, second / theirs))]


def large() -> Iterator[list[str]]:
    for name, y in (
        ("a correct model", "X.sum(1) + e"),
        ("a response that needs a logarithm", "np.exp(X[:, 1] + e / 2)"),
    ):
        yield [name, f"{in_new_process(LARGE.format(y)):.1f}"]


if __name__ == "__main__":
    table(["a report of 50 rows", "first run, s", "times statsmodels", "next run, s", "times statsmodels"], small())
    table(["a report of 1,000,000 x 10", "s"], large())
