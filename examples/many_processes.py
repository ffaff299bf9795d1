"""One simulation shared between processes. Every process runs the same code, and gets the whole result.

Usage: python many_processes.py [REPLICATES]

That starts two processes on this machine. On a cluster, start `work` once on each node instead, and call
`jax.distributed.initialize()` with no arguments: it finds the others under Slurm or Open MPI.
"""

import multiprocessing
import socket
import sys

import jax

import residax as rx

PROCESSES = 2


def generate(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    x, noise = jax.random.normal(key, (2, 50))
    return rx.add_intercept(x), x + noise


def work(address: str, process: int, replicates: int) -> None:
    jax.distributed.initialize(address, PROCESSES, process, coordinator_bind_address=address)
    worst = rx.simulate(
        jax.random.key(0), generate, lambda fit: rx.cooks_distance(fit).max(), n_replicates=replicates, dtype="float64"
    )
    if process == 0:
        print(f"On {jax.device_count()} devices: Cook's distance passes 0.5 in {(worst > 0.5).mean():.1%} of models.")
    jax.distributed.shutdown()


if __name__ == "__main__":
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    spawn = multiprocessing.get_context("spawn").Process
    workers = [spawn(target=work, args=(address, process, replicates)) for process in range(PROCESSES)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    sys.exit(any(worker.exitcode for worker in workers))
