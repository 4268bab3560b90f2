"""The cost of differentiating a fit, as a ratio to the fit alone."""

from collections.abc import Callable

import numpy as np

from bench.job import Job, Task
from bench.jobs import _iv

N = 100_000


def program(with_gradient: bool) -> Callable[[], Task]:
    def prepare() -> Task:
        import jax
        import jax.numpy as jnp

        import gmmjax as gj

        data = jax.device_put(_iv.simulate(N, exponential=True))
        moments = gj.Instrumented(lambda b, d: d["y"] - jnp.exp(d["x"] @ b), lambda d: d["z"])

        def loss(y: jax.Array, data: dict[str, jax.Array]) -> tuple[jax.Array, tuple]:
            result = gj.fit(moments, data | {"y": y}, np.zeros(_iv.PARAMETERS))
            return result.params[-1] / result.std_errors[-1], (result.params, result.std_errors)

        function = jax.jit(jax.value_and_grad(loss, has_aux=True) if with_gradient else loss)
        return Task(
            lambda: jax.block_until_ready(function(data["y"], data)),
            answer=lambda out: out[0][1] if with_gradient else out[1],
        )

    return prepare


JOB = Job(
    f"A t-ratio of nonlinear two-step GMM, n = {N:,}, and its gradient in y",
    {"gmmjax": program(False), "with gradient": program(True)},
    repeats=15,
)
