import json

import numpy as np
import pytest

from synthetic import run_python

pytestmark = pytest.mark.long

UNDER_A_MESH = """
import json, sys, jax, jax.numpy as jnp, numpy as np, gmmjax as gj
from synthetic import *

def everything(place):
    data, shift = jax.tree.map(place, sample(n=80)), jnp.ones(2)
    moments = gj.Instrumented(lambda p, d: residual(p, d) * shift[0], lambda d: d["z"])
    result = gj.fit(moments, data, START, weights=place(np.arange(80.0) % 3))
    assert "converged" in result.summary()
    study = gj.monte_carlo(
        lambda key: jnp.exp(shift) + jax.random.normal(key, (20, 2)),
        lambda x: gj.fit(lambda mean, x: x - mean * jnp.square(shift), x, shift[0]),
        key=jax.random.key(0), reps=8,
    )
    return [
        figures(result) + shift[0],
        jax.jit(lambda data: gj.fit(moments, data, START).estimates)(data),
        gj.wald_test(result, lambda p: p["a"] * p["b"]).stat,
        study.draws["fit"]["estimates"],
        gj.bootstrap(result, key=0, reps=8).draws["estimates"],
    ]

outputs = [everything(jnp.asarray)]
axis = getattr(jax.sharding.AxisType, sys.argv[1])
with jax.set_mesh(jax.make_mesh((2,), ("rows",), axis_types=(axis,))):
    outputs.append(everything(lambda x: jax.device_put(x, jax.P("rows"))))
outputs = jax.device_get(outputs)
print(json.dumps([np.concatenate(list(map(np.ravel, x))).tolist() for x in outputs]))
"""


@pytest.mark.parametrize("axis", [pytest.param("Auto", marks=pytest.mark.slow), "Explicit"])
def test_a_mesh_that_is_set_changes_no_result(axis):
    usual, meshed = json.loads(run_python(UNDER_A_MESH, axis, JAX_NUM_CPU_DEVICES="2"))
    np.testing.assert_allclose(meshed, usual, rtol=1e-7)
