"""`fit_by` beside polars-ds, and `fit_rolling` beside statsmodels' `RollingOLS`. Each run is a new process.

Times are taken after the imports and the data. Peak memory is the whole process's, with the data.
"""

from collections.abc import Iterator

import numpy as np
from measuring import empty_cache, in_new_process, table

_START = """
import json, resource, time
import numpy as np, pandas as pd, polars as pl
rng, scale = np.random.default_rng({seed}), {scale}
"""
_TIMED = """
start = time.perf_counter()
result = {}
seconds = time.perf_counter() - start
print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, float({})]))
"""
_GROUPS = """
sizes = np.clip(rng.lognormal(3.5, 1, 20_000 * scale), 8, 3000).astype(int)
g = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
data = pl.DataFrame(dict(zip("yabcd", rng.normal(size=(5, len(g)))), g=g))
"""
_WINDOWS = """
data = pd.DataFrame(rng.normal(size=(125_000 * scale, 4)), columns=list("yabc"))
data["stock"], data["day"] = np.divmod(data.index, 2500)
"""
_OURS, _SUM = "import formulaic, residax as rx", 'result["pvalue"].sum()'

# The data; our call; and the peer's name, imports, call, and sum of p-values.
JOBS = {
    "{:,} groups of 55 rows on average, 5 columns": (
        20_000,
        _GROUPS,
        'rx.fit_by("y ~ a + b + c + d", data, "g").coefficients',
        "import polars_ds",
        'data.group_by("g").agg(polars_ds.lin_reg_report(*"abcd", target="y", add_bias=True).alias("r"))',
        'result["r"].explode().struct.field("p>|t|").sum()',
    ),
    "{:,} windows of 250 rows, 4 columns": (
        112_550,
        _WINDOWS,
        'rx.fit_rolling("y ~ a + b + c", data, 250, time="day", by="stock").coefficients',
        "from statsmodels.regression.rolling import RollingOLS",
        '[RollingOLS.from_formula("y ~ a + b + c", own, 250).fit(use_t=True).pvalues'
        ' for _, own in data.groupby("stock")]',
        "np.nansum(result)",
    ),
}


def runs(data: str, scale: int, imports: str, work: str, total: str, times: int) -> list[list[float]]:
    """Each has new data. The last has the same for every package."""
    starts = (_START.format(seed=seed, scale=scale) for seed in reversed(range(times)))
    with empty_cache():
        return [in_new_process(start + data + imports + _TIMED.format(work, total), 600) for start in starts]


def rows() -> Iterator[list[str]]:
    for name, (count, data, ours, *peer) in JOBS.items():
        for scale in (1, 10):
            first, *later = runs(data, scale, _OURS, ours, _SUM, 4 if scale == 1 else 3)
            peers = runs(data, scale, *peer, 2 if scale == 1 else 1)
            np.testing.assert_allclose(later[-1][2], peers[-1][2], rtol=1e-5)
            (seconds, memory, _), (theirs, their_memory, _) = min(later), min(peers)
            figures = f"{first[0]:.1f}", f"{seconds:.2f}", f"{theirs / seconds:.1f}", f"{memory:.2f}"
            yield [name.format(count * scale), *figures, f"{their_memory:.2f}"]


if __name__ == "__main__":
    table(["Models", "First run, s", "Next run, s", "Times the peer", "Peak, GB", "The peer's peak, GB"], rows())
