"""A panel with firm and year effects and CR1 errors, beside pyfixest. Each run is a new process.

Times are taken after the imports and the data, and pyfixest has already compiled its loops on a small model.
"""

from collections.abc import Iterator

import numpy as np
from measuring import empty_cache, in_new_process, table

_DATA = """
import json, resource, time
import numpy as np, pandas as pd
rng = np.random.default_rng({seed})
data = pd.DataFrame(rng.normal(size=({rows}, 6)), columns=list("yabcde"))
data = data.assign(firm=np.arange({rows}) // 10, year=np.arange({rows}) % 10).sample(frac=0.9, random_state=0)
"""
_TIMED = """
start = time.perf_counter()
{}
seconds = time.perf_counter() - start
print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, list(errors)]))
"""
_FIT = """
fit = rx.fit(data[list("abcde")], data["y"], absorb=data[["firm", "year"]])
errors = rx.coefficient_table(fit, covariance="CR1", groups=data["firm"]).stderr
"""
_REPORT = """
report = rx.diagnose("y ~ a + b + c + d + e | firm + year", data, groups="firm", covariance="CR1")
errors = [str(report), report.coefficients["stderr"]][1]
"""
_PEER = 'errors = pf.feols("y ~ a + b + c + d + e | firm + year", data, vcov={"CRV1": "firm"}).se()'
_WARM_PEER = 'import pyfixest as pf; pf.feols("Y ~ X1 | f1 + f2", pf.get_data(), vcov={"CRV1": "f1"})'


def runs(rows: int, imports: str, work: str, times: int) -> list[tuple[float, float, list[float]]]:
    """Each has new data. The last has the same for every package."""
    scripts = (_DATA.format(rows=rows, seed=seed) + imports + _TIMED.format(work) for seed in reversed(range(times)))
    with empty_cache():
        return list(map(in_new_process, scripts))


def rows() -> Iterator[list[str]]:
    for name, work, size in (*(("`fit` and CR1", _FIT, 10**k) for k in (5, 6, 7)), ("`diagnose`", _REPORT, 10**6)):
        first, *later = runs(size, "import residax as rx", work, 3 if work is _FIT and size < 10**7 else 2)
        seconds, memory, _ = min(later)
        peer = ["-"] * 2
        if work is _FIT:
            theirs, their_memory, _ = min(peers := runs(size, _WARM_PEER, _PEER, len(later)))
            np.testing.assert_allclose(later[-1][2], peers[-1][2], rtol=1e-4)
            peer = [f"{theirs / seconds:.1f}", f"{their_memory:.2f}"]
        yield [
            f"{name}, {size * 9 // 10:,} rows",
            f"{first[0]:.1f}",
            f"{seconds:.2f}",
            peer[0],
            f"{memory:.2f}",
            peer[1],
        ]


if __name__ == "__main__":
    table(["Panel", "First run, s", "Next run, s", "Times pyfixest", "Peak, GB", "pyfixest's peak, GB"], rows())
