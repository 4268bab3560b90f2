"""Powers of the calendar year give the same fit as powers of the centred year."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmjax as gj

pytestmark = pytest.mark.long

N, T = 80, 9
TREND = "year + I(year**2) + I(year**3)"
# The cubic's columns have a condition number near 10⁹, and the Jacobian multiplies two of them.
TOLERANCE = 1e-3
PANEL = {"unit": "id", "time": "period"}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    unit, t = np.indices((N, T))
    c, z1, z2, u, v = rng.normal(size=(5, N, T))
    wave, effect = 0.02 * (t - 4.0) ** 3, rng.normal(size=(N, 1))
    x = z1 + z2 + u + v + wave
    y = x + c + wave + effect + u
    for s in range(1, T):
        y[:, s] += 0.3 * y[:, s - 1]
    columns = {"id": unit, "period": t, "year": 2011 + t, "y": y, "x": x, "c": c}
    columns |= {"z1": z1 + wave, "z2": z2, "x2": z2 - c + v, "count": rng.poisson(np.exp(wave / 3))}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return table[(table["id"] % 5 > 0) | (table["period"] > table["id"] % 3)]


def assert_as_if_centred(fit, table):
    result, expected = fit(table), fit(table.assign(year=table["year"] - 2015))
    assert result.names == expected.names
    for name in result.names:
        if name not in ("Intercept", "year", "I(year ** 2)"):
            error = float(expected.std_errors[name])
            assert_allclose(result.params[name], expected.params[name], atol=TOLERANCE * error)
            assert_allclose(result.std_errors[name], error, rtol=TOLERANCE, err_msg=name)
    for name, test in (expected.tests | {"j": expected.j_test}).items():
        ours = result.tests.get(name, result.j_test)
        assert ours.df == test.df, name
        assert_allclose(ours.stat, test.stat, rtol=TOLERANCE, atol=1e-6, err_msg=name)
    for name, value in expected.details.items():
        if not isinstance(value, str):
            assert_allclose(result.details[name], value, rtol=1e-6, err_msg=name)


def test_instrumental_variables(table):
    formula = f"y ~ {TREND} + [x + x2 ~ z1 + z2 + c]"
    assert_as_if_centred(lambda data: gj.models.iv(formula, data), table)


@pytest.mark.parametrize("method", ["cue", "et"])
def test_errors_robust_to_misspecification(table, method):
    formula = "y ~ year + I(year**2) + [x + x2 ~ z1 + z2 + c]"
    options = {"method": method, "se": "misspecification"}
    assert_as_if_centred(lambda data: gj.models.iv(formula, data, **options), table)


def test_exponential_mean(table):
    assert_as_if_centred(lambda data: gj.models.exponential(f"count ~ c + {TREND}", data), table)


def test_hausman_taylor(table):
    def fit(data):
        return gj.models.hausman_taylor(f"y ~ x + c + {TREND}", data, endogenous="x", **PANEL)

    assert_as_if_centred(fit, table)


@pytest.mark.parametrize(
    "options",
    [
        {"system": True, "method": "onestep"},
        {"transform": "orthogonal"},
        {"system": True},
        {"system": True, "se": "misspecification"},
        pytest.param({"fixed": {"c": 1.0}}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_dynamic_panel(table, options):
    options = options | PANEL | {"gmm": {"y": (2, 3)}, "iv": f"c + {TREND}", "time_effects": False}
    formula = f"y ~ L.y + c + {TREND}"
    assert_as_if_centred(lambda data: gj.models.dynamic_panel(formula, data, **options), table)


def test_a_total_stored_in_single_precision_is_still_dropped(table):
    stored = table.assign(total=(table["c"] + table["z1"]).astype("float32"))
    assert gj.models.iv("y ~ c + z1 + total", stored).names == ("Intercept", "c", "z1")
