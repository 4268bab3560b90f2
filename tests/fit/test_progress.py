"""A long direct fit shows what it is doing, and can be stopped."""

import os
import re
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax._tracing import progress

pytestmark = pytest.mark.long

X = np.array([1.0, 2.0, 6.0])

ENDLESS = """
import gmmjax as gj, jax.numpy as jnp, numpy as np, optax
solver = gj.Solver(optax.sgd(1e-12), max_steps=10**9)
try:
    gj.fit(lambda b, x: x - jnp.exp(b), np.arange(9.0), 0.0, solver=solver)
except KeyboardInterrupt:
    print(gj.fit(lambda b, x: x - b, np.arange(9.0), 0.0).estimates.round(6))
"""


def fit(data=X, **options):
    return gj.fit(lambda b, x: x - jnp.exp(b), data, 0.0, **options)


def test_it_shows_the_steps_and_the_criterion(capsys):
    result = fit(np.c_[X, X[::-1] + 2], method="onestep", progress=True)
    printed = capsys.readouterr()
    steps, criterion = re.findall(r"step (\d+), criterion (\S+)", printed.err)[-1]
    assert int(steps) == result.diagnostics.steps and not printed.out
    assert float(criterion) == pytest.approx(3 * (1 + 1))  # n ḡ'ḡ, halfway between 3 and 5


def test_it_is_silent_if_brief_or_asked_or_transformed(capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 1000)
    fit()
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    fit(progress=False), gj.models.iv("y ~ 1", {"y": X}, progress=False)
    traced = jax.make_jaxpr(lambda x: fit(x, progress=True).estimates)(X)
    assert not traced.effects and not capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_stops_a_fit_and_the_next_one_works():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    # A shell may have told its background jobs to ignore the signal.
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + ENDLESS
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        try:
            shown, deadline = b"", time.monotonic() + 120
            while not re.search(rb"step \d{6}", shown) and process.poll() is None:
                assert time.monotonic() < deadline, shown[-200:]
                shown += process.stderr.read1()
            process.send_signal(signal.SIGINT)
            output, _ = process.communicate(timeout=120)
        finally:
            process.kill()
    assert b"compiling" in shown and output.strip() == b"[4.]"


def test_the_switch_of_tqdm_hides_the_line():
    script = "import gmmjax as gj; gj.fit(lambda mu, x: x - mu, [1.0, 2.0], 0.0, progress=True)"
    variables = os.environ | {"TQDM_DISABLE": "1"}
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 and not done.stderr
