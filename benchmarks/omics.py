"""Whole scans beside limma, edgeR and a blocked NumPy product, at a usual size and at ten times it.

Each run is a new process with a new table, timed after its imports and its data. The memory is what the job adds.
"""

import subprocess
from collections.abc import Iterator

from measuring import empty_cache, in_new_process, table

_START = """
import json, time, formulaic, jax, numpy as np, pandas as pd, residax as rx
from measuring import peak_bytes
from scipy import stats
rng, m = np.random.default_rng(), {m}
{data}
def job():
    global seconds
    start = time.perf_counter()
    {work}
    seconds = time.perf_counter() - start
memory = peak_bytes(job)
print(json.dumps([seconds, memory]))
"""
_COVARIATES = "d = pd.DataFrame(rng.normal(size=({}, 4)), columns=list('abcd'))\n"
_BLOCKED = """Q, t = np.linalg.qr(np.c_[np.ones(500), d])[0], stats.t.isf(5e-6, 494)
    unit = lambda A: (E := A - Q @ (Q.T @ A)) / np.linalg.norm(E, axis=0)
    U = unit(G).T
    [np.nonzero(np.abs(U @ unit(Z[:, s : s + 500])) > t / np.sqrt(494 + t * t)) for s in range(0, m, 500)]"""
JOBS = {  # what m counts, its usual value, the data, our call, and the peer's
    "Moderated least squares, 110 samples, {:,} responses": (
        50_000,
        _COVARIATES.format(110) + "G = rng.normal(size=(110, m)); G *= rng.lognormal(size=m)",
        "rx.scan('~ a + b + c + d', d, responses=G, term='a', test='moderated')",
        "X <- cbind(1, matrix(rnorm(440), 110)); G <- matrix(rnorm(110 * m), m) * rlnorm(m)"
        "; TIME(topTable(eBayes(lmFit(G, X)), 2, Inf))",
    ),
    "Moderated counts, 8 samples, {:,} responses": (
        17_000,
        "d = {'donor': list('aabbccdd'), 'treated': [0, 1] * 4}\n"
        "G = rng.negative_binomial(20, 20 / (20 + rng.lognormal(5, 1.5, m)), (8, m))",
        "rx.scan('~ donor + treated', d, responses=G, term='treated', family='negative_binomial', test='moderated')",
        "X <- model.matrix(~ gl(4, 2) + gl(2, 1, 8))"
        "; G <- DGEList(matrix(rnbinom(8 * m, 20, mu = rlnorm(m, 5, 1.5)), m))"
        "; TIME(glmQLFTest(glmQLFit(estimateDisp(G, X), X), 5))",
    ),
    "All pairs, 500 samples, 4,000 by {:,}": (
        50_000,
        _COVARIATES.format(500) + "G, Z = rng.normal(size=(500, 4000)), rng.normal(size=(500, m))",
        "rx.scan_pairs('~ a + b + c + d', d, responses=G, candidates=Z)",
        _BLOCKED,
    ),
}


def of_peer(m: int, data: str, peer: str) -> float:
    if peer is _BLOCKED:
        return in_new_process(_START.format(m=m, data=data, work=peer))[0]
    script = f"suppressMessages(library(edgeR)); TIME <- function(x) cat(system.time(x)[3]); m <- {m}; {peer}"
    return float(subprocess.run(["Rscript", "-e", script], check=True, capture_output=True).stdout)


def rows() -> Iterator[list[str]]:
    for name, (usual, data, work, peer) in JOBS.items():
        with empty_cache():
            for m in (usual, 10 * usual):
                first, (seconds, memory) = (in_new_process(_START.format(m=m, data=data, work=work)) for _ in range(2))
                ratio = f"{of_peer(m, data, peer) / seconds:.1f}" if m == usual else "-"
                yield [name.format(m), f"{first[0]:.1f}", f"{seconds:.2f}", ratio, f"{memory / 2**20:.0f}"]


if __name__ == "__main__":
    table(["Scan", "First run, s", "Next run, s", "Times the peer", "Extra memory, MB"], rows())
