"""Other precisions and other devices."""

import json
import math
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import gmmjax as gj
import synthetic
from gmmjax._numerics.machine import Target, tracing_for
from synthetic import FIRMS, INSTRUMENTED, METHODS, START, figures, run_python, sample

pytestmark = pytest.mark.long

DATA = sample()

SINGLE = """
import json, sys, jax, gmmjax as gj
from synthetic import *
data, out = sample(), {}
for method in sys.argv[1:]:
    result = gj.fit(INSTRUMENTED, data, START, method=method)
    assert result.estimates.dtype == "float32"
    out[method] = figures(result).tolist()
slope = jax.grad(lambda t: gj.fit(INSTRUMENTED, {**data, "y": data["y"] + t}, START).params["a"])
print(json.dumps(out | {"slope": float(slope(0.0))}))
"""


@pytest.mark.parametrize(
    "methods", [["iterated", "el"], pytest.param(METHODS, marks=pytest.mark.slow)]
)
def test_float32(methods):
    printed = json.loads(run_python(SINGLE, *methods, JAX_ENABLE_X64="0"))
    for method in methods:
        expected = figures(gj.fit(INSTRUMENTED, DATA, START, method=method))
        np.testing.assert_allclose(printed[method], expected, rtol=1e-4)
    up, down = (gj.fit(INSTRUMENTED, {**DATA, "y": DATA["y"] + h}, START) for h in (1e-4, -1e-4))
    np.testing.assert_allclose(
        printed["slope"], (up.params["a"] - down.params["a"]) / 2e-4, rtol=1e-4
    )


@pytest.mark.parametrize("method", METHODS)
def test_every_method_lowers_for_cuda_without_a_host_callback(method):
    cov = {"twostep": gj.HAC(prewhiten=True), "el": gj.Cluster(FIRMS)}.get(method, gj.Robust())
    batched = jax.vmap(lambda d: figures(gj.fit(INSTRUMENTED, d, START, method=method, cov=cov)))
    stack = {name: np.stack([values, values]) for name, values in DATA.items()}
    with tracing_for(Target(is_cpu=False, memory=math.inf)):
        text = jax.export.export(jax.jit(batched), platforms=["cuda"])(stack).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert any(name.startswith("cu") for name in calls)
    assert not [name for name in calls if "callback" in name or "lapack" in name]


PRODUCTS = """
import re, jax, gmmjax as gj
from synthetic import *

def everything(data):
    moments = gj.Instrumented(lambda p, d: d["y"] - d["z"][:2] @ p, lambda d: d["z"])
    result = gj.fit(moments, data, [0.0, 0.0], method="el")
    wald = gj.wald_test(result, lambda p: p[0] * p[1])
    return (figures(result).sum() + wald.stat + gj.overid_test(result, statistic="lm").stat
            + gj.moment_tests(result).stat.sum() + gj.sensitivity(result).sum())

traced = jax.jit(jax.value_and_grad(everything)).trace(sample())
text = traced.lower(lowering_platforms=("cuda",)).as_text()
products = re.findall(r"stablehlo.dot_general.*", text)
print(len(products), sum("HIGHEST" not in line for line in products))
"""


def test_float32_products_keep_their_precision_on_cuda():
    count, rounded = map(int, run_python(PRODUCTS, JAX_ENABLE_X64="0").split())
    assert count > 100
    assert rounded == 0


SHARDED = """
import json, sys, jax, numpy as np
if len(sys.argv) > 1:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address, 2, int(sys.argv[2]),
        coordinator_bind_address=address, cluster_detection_method="deactivate",
    )
import gmmjax as gj
from synthetic import *
out = []
for axis in [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit]:
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), axis_types=(axis,))
    rows = jax.NamedSharding(mesh, jax.P("rows"))
    share = lambda x: jax.make_array_from_callback(x.shape, rows, x.__getitem__)
    data = jax.tree.map(share, sample())
    result = gj.fit(INSTRUMENTED, data, START)
    assert "converged" in result.summary()
    out.append(np.asarray(figures(result)).tolist())
print(json.dumps([jax.device_count(), out]))
"""


def check_sharded(output, devices):
    count, printed = json.loads(output.splitlines()[-1])
    assert count == devices
    np.testing.assert_allclose(printed, [figures(gj.fit(INSTRUMENTED, DATA, START))] * 2, rtol=1e-9)


def test_rows_sharded_over_devices():
    check_sharded(run_python(SHARDED, JAX_NUM_CPU_DEVICES="2"), 2)


def test_rows_sharded_over_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", SHARDED, str(port), str(rank)],
            env=synthetic.environment(no_proxy="127.0.0.1"),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=300) for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, (output, errors) in zip(processes, outputs, strict=True):
        assert process.returncode == 0, errors[-3000:]
        check_sharded(output, 2)
