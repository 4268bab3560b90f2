"""The plain path takes no shortcut, and the shortcuts give its answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax._fit import padding, rerun_flags
from gmmjax._tracing import compiling
from gmmjax._tracing.cache import disk
from gmmjax._tracing.optimise import barriers, cse
from gmmjax._tracing.switch import PLAIN_PATH
from gmmjax._tracing.transforms import literals
from synthetic import START, figures, plain, sample

pytestmark = pytest.mark.long

NOISE = np.random.default_rng(1).normal(size=50)


@pytest.fixture
def switch_off(monkeypatch):
    def switch_off():
        monkeypatch.setenv(PLAIN_PATH, "1")
        for module, name in [
            *((compiling, "translate"), (literals, "_Templates"), (padding, "extended")),
            *((cse, "without_repeats"), (barriers, "computed_once"), (rerun_flags, "in_batch")),
        ]:
            monkeypatch.delattr(module, name)

    return switch_off


def test_a_fit_is_compiled_whole_and_kept_nowhere(switch_off, compilations):
    data = sample(0, 77)
    expected = figures(gj.fit(plain, data, START))
    switch_off()
    for _ in range(2):
        compilations.clear()
        result = gj.fit(plain, data, START)
        assert compilations
    np.testing.assert_allclose(figures(result), expected, rtol=1e-7)
    assert disk.folder() is None


def test_a_study_is_not_rewritten(switch_off):
    def estimates():
        study = gj.monte_carlo(
            lambda key: jax.random.normal(key, (300, 2)),
            lambda x: gj.fit(lambda mu, x: x - mu, x, 0.0),
            key=0,
            reps=3,
        )
        return study.draws["fit"]["estimates"]

    expected = estimates()
    switch_off()
    np.testing.assert_allclose(estimates(), expected)


# XLA would simplify these, or has no subnormal numbers where NumPy has. Each has a parameter value.
EXTREMES = {
    "log of exp": (lambda b: jnp.log(jnp.exp(b)), 800),
    "root of a square": (lambda b: jnp.sqrt((b * 1e200) * (b * 1e200)) / 1e200, 3),
    "two divisions": (lambda b: 1e300 * b / (1e200 * b) / (1e200 / b) * 1e100, 3),
    "a subnormal result": (lambda b: -jnp.log(jnp.exp(-b)), 715),
    "a subnormal array": (lambda b: jnp.exp(jnp.log(b * np.array([1e-310])) + 713.8), 3),
}


@pytest.mark.parametrize("name", EXTREMES)
def test_numpy_and_xla_agree_at_the_ends_of_the_floats(name, monkeypatch):
    function, value = EXTREMES[name]

    def fit():
        return gj.fit(lambda b, x: x - function(b), value + NOISE, value - 0.5, throw=False)

    interpreted = fit()
    monkeypatch.setenv(PLAIN_PATH, "1")
    compiled = fit()
    assert compiled.status == interpreted.status
    np.testing.assert_allclose(compiled.params, interpreted.params)


def test_repeating_a_call_does_not_change_its_outcome(compilations):
    def status():
        function, value = EXTREMES["log of exp"]
        return int(gj.fit(lambda b, x: x - function(b), value + NOISE, 750.0, throw=False).status)

    statuses = {status()}
    compilations.clear()
    for _ in range(1000):
        statuses.add(status())
        if compilations:
            break
    assert compilations and len(statuses) == 1
