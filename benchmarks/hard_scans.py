"""The score test beside PLINK 2, and permutations beside blocked NumPy. Each run is a new process.

Times are taken after the imports and the data. PLINK runs another test: it fits a logistic regression for every
variant, and Firth's where that fails. It must be on the path. The memory is how far the process grows in the call.
"""

from collections.abc import Iterator

from measuring import empty_cache, in_new_process, table

_START = """
import json, os, subprocess, tempfile
import formulaic, jax, numpy as np, pandas as pd, residax as rx
from measuring import peak_bytes, seconds
rng, scale = np.random.default_rng(), {}
"""
_TIMED = """
times = []
memory = peak_bytes(lambda: times.append(seconds(work)))
print(json.dumps([times[0], memory / 2**20]))
"""
_VARIANTS = """
data = pd.DataFrame(rng.normal(size=(5000, 4)), columns=list("abcd"))
data["y"] = rng.random(5000) < 1 / (1 + np.exp(4 - data["a"] / 2))
G = np.empty((5000, 20_000 * scale), "int8")
frequencies = np.geomspace(0.001, 0.3, G.shape[1]).astype("float32")
for row in G:
    row[:] = (rng.random((2, len(row)), "float32") < frequencies).sum(axis=0)
"""
_MISSING = """
G = G.astype("float32")
for row in G:
    row[rng.random(len(row)) < 0.01] = np.nan
"""
_SCORE = """
work = lambda: rx.scan("y ~ a + b + c + d", data, candidates=G, family="binomial", test="score")
"""
_PLINK = """
os.chdir((folder := tempfile.TemporaryDirectory()).name)
with open("v.bed", "wb") as file:
    file.write(bytes([0x6C, 0x1B, 1]))
    for block in np.split(G.T, 100):
        codes = np.array([3, 2, 0, 1], "uint8")[np.nan_to_num(block, nan=3).astype(int)].reshape(len(block), -1, 4)
        file.write((codes @ np.array([1, 4, 16, 64], "uint8")).tobytes())
with open("v.bim", "w") as variants, open("v.fam", "w") as samples:
    variants.writelines(f"1 v{j} 0 {j + 1} A C\\n" for j in range(G.shape[1]))
    samples.writelines(f"{i} {i} 0 0 0 {1 + y}\\n" for i, y in enumerate(data["y"], 1))
data.assign(FID=data.index + 1, IID=data.index + 1)[["FID", "IID", *"abcd"]].to_csv("v.cov", sep=" ", index=False)
command = "plink2 --bfile v --covar v.cov --glm hide-covar firth-fallback --out v".split()
work = lambda: subprocess.run(command, capture_output=True, check=True)
"""
_RESPONSES = """
data, G = pd.DataFrame(rng.normal(size=(200, 3)), columns=list("abc")), rng.normal(size=(200, {}))
count = {}
"""
_PERMUTED = """
work = lambda: rx.scan("~ a + b + c", data, responses=G, term="a", n_permutations=count, key=jax.random.key(0))
"""
_NUMPY = """
def work():
    basis = np.linalg.qr(np.c_[np.ones(200), data[["b", "c", "a"]]])[0]
    E = G - basis[:, :3] @ (basis[:, :3].T @ G)
    E /= np.linalg.norm(E, axis=0)
    for _ in range(count // 50):
        vectors = np.concatenate([rng.permutation(basis[:, 1:]).T for _ in range(50)])
        squares = np.square(vectors @ E).reshape(50, 3, -1)
        np.max(squares[:, 2] / (1 - squares.sum(axis=1)), axis=1)
"""

# The number that grows, the data, our call, and the peer's.
JOBS = {
    "{:,} variants": (20_000, _VARIANTS, _SCORE, _PLINK),
    "{:,} variants with 1% missing values": (20_000, _VARIANTS + _MISSING, _SCORE, _PLINK),
    "2,000 permutations of {:,} responses": (50_000, _RESPONSES.format("50_000 * scale", 2000), _PERMUTED, _NUMPY),
    "{:,} permutations of 50,000 responses": (2000, _RESPONSES.format(50_000, "2000 * scale"), _PERMUTED, _NUMPY),
}


def rows() -> Iterator[list[str]]:
    done = set[str]()
    for name, (count, data, ours, peer) in JOBS.items():
        for scale in (1,) if "missing" in name else (1, 10):
            if (title := name.format(count * scale)) in done:
                continue
            done.add(title)
            start, again = _START.format(scale) + data, 2 if scale == 1 else 1
            with empty_cache():
                first, *later = (in_new_process(start + ours + _TIMED) for _ in range(1 + again))
            (time, memory), theirs = min(later), min(in_new_process(start + peer + _TIMED)[0] for _ in range(again))
            yield [title, f"{first[0]:.1f}", f"{time:.2f}", f"{theirs / time:.1f}", f"{memory:,.0f}"]


if __name__ == "__main__":
    table(["Scan", "First run, s", "Next run, s", "Times the peer", "Extra memory, MB"], rows())
