"""How near the panel study comes to the machine's limit: `python -m bench.machine_limit`.

The limit is the time that its Gram matrices would take at the rate of a large matrix product.
They are nearly all of its arithmetic.
"""

import time

import jax
import jax.numpy as jnp

from gmmjax.studies import panel

PERIODS, MOMENTS, SIZE = 11, 54, 2048
# Z'Z, S after each of two steps, S for the start of tilting, its five or so Newton steps, and the
# covariance under its probabilities.
GRAM_MATRICES = 10


def product_rate() -> float:
    """Floating-point operations a second, in float64 on all cores."""
    matrix, product = jnp.ones((SIZE, SIZE)), jax.jit(jnp.matmul)
    seconds = []
    for _ in range(6):
        began = time.perf_counter()
        product(matrix, matrix).block_until_ready()
        seconds.append(time.perf_counter() - began)
    return 2 * SIZE**3 / min(seconds)


def main() -> None:
    study = panel.run(PERIODS, reps=3000, progress=False)
    taken, rate = study.run_seconds / study.reps, product_rate()
    operations = GRAM_MATRICES * 2 * MOMENTS**2 * panel.UNITS
    print(f"{operations / 1e6:.0f} million operations at {rate / 1e9:.0f} GFLOP/s")
    print(f"limit {1e3 * operations / rate:.2f} ms, taken {1e3 * taken:.2f} ms for a replication")


if __name__ == "__main__":
    main()
