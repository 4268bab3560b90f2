"""Every token of a formula has its effect, or is refused."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax import models

N = 120
RNG = np.random.default_rng(0)
Z, C, W, U, V = RNG.normal(size=(5, N))
X = 1 + Z + U + V
Y = X + W * X + C + U
ONE, GROUP = np.ones(N), np.arange(N) % 2
TABLE = pd.DataFrame({"y": Y, "x": X, "z": Z, "c": C, "w": W, "g": GROUP})
PANEL = TABLE.assign(id=np.arange(N) // 4, t=np.arange(N) % 4)


def assert_iv(result, regressors, instruments=None):
    """The result is that of just identified IV, with the regressors under these names."""
    x = np.column_stack(list(regressors.values()))
    z = x if instruments is None else np.column_stack(instruments)
    assert result.names == tuple(regressors)
    np.testing.assert_allclose(result.estimates, np.linalg.solve(z.T @ x, z.T @ Y), rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "regressors", "instruments"),
    [
        (
            "y ~ c + [x ~ z]*w",
            {"Intercept": ONE, "c": C, "w": W, "x": X, "x:w": X * W},
            [ONE, C, W, Z, Z * W],
        ),
        ("y ~ c + w:[x ~ z]", {"Intercept": ONE, "c": C, "w:x": X * W}, [ONE, C, Z * W]),
        (
            "y ~ [x ~ z]:C(g)",
            {"Intercept": ONE, "x:C(g)[0]": X * (1 - GROUP), "x:C(g)[1]": X * GROUP},
            [ONE, Z * (1 - GROUP), Z * GROUP],
        ),
        ("y ~ [x ~ z]*w - w", {"Intercept": ONE, "x": X, "x:w": X * W}, [ONE, Z, Z * W]),
        ("y ~ 0 + w + [x + c ~ 1 + z]", {"w": W, "x": X, "c": C}, [W, ONE, Z]),
        ("y ~ w[x ~ z + c - c]", {"Intercept": ONE, "w": W, "x": X}, [ONE, W, Z]),
        ("y ~ (x + w)^2 - 1", {"x": X, "x:w": X * W, "w": W}, None),
    ],
)
def test_operators_around_brackets(formula, regressors, instruments):
    assert_iv(models.iv(formula, TABLE), regressors, instruments)


def test_a_zero_in_brackets_adds_instruments_and_no_regressor():
    result = models.iv("y ~ w + [0 ~ z]", TABLE)
    assert_iv(result, {"Intercept": ONE, "w": W})
    assert result.j_test.df == 1


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + x^2", r"write I\(x\*\*2\)"),
        ("y ~ np.exp(x)**0.5", r"write I\(np.exp\(x\)\*\*0.5\)"),
        ("y ~ [x ~ z + z^3]", r"write I\(z\*\*3\)"),
        ("y ~ I(g^2)", "is not a power"),
        ("y ~ x*x", "multiplies x by itself"),
        ("y ~ x:w:x", "multiplies x by itself"),
        ("y ~ [x ~ z]*z", "multiplies z by itself"),
        ("y ~ x - w", r"w is not among .* I\(a - b\)"),
        ("y - w ~ x", "w is not among"),
        ("y + 1 ~ x", "one dependent variable"),
        ("y ~ w*(x - 1)", "none to remove"),
        ("y ~ x/2", "number 2 is not a term"),
        ("y ~ [x ~ z + 5]", "number 5 is not a term"),
        ("y ~ [1 + x ~ z + w]", "cannot be endogenous"),
        ("y ~ [x ~ 0 + z]", "its own instrument"),
        ("y ~ w + [x ~ z - w]", "w is not among"),
        ("y ~ w - [x ~ z]", "cannot reach into brackets"),
        ("y ~ [x ~ z] - x", "cannot reach into brackets"),
        ("y ~ [x ~ z]^2", "raised to a power"),
        ("y ~ [x ~ z]/w", "only by"),
        ("y ~ [x ~ [z ~ w]]", "in brackets"),
        ("y ~ x + [z]", "in brackets"),
        ("y ~ x[0]", "one row"),
        ("y ~ .", "List the terms"),
        ("y ~ 'x'", "backticks"),
        ("y ~ sqrt(x)", r"np.sqrt\(x\)"),
        ("y ~ log(x, w)", "2 arguments, but takes 1"),
        ("y ~ exp10(x)", r"I\(10\*\*x\)"),
        ("y ~ Intercept", "called 'Intercept'"),
    ],
)
def test_a_token_with_no_effect_is_refused(formula, message):
    with pytest.raises(gj.InputError, match=message):
        models.iv(formula, TABLE.assign(Intercept=W))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ L.y + L.x^2", {}, "For a power"),
        ("y ~ L.y + L(0/1).x^2", {}, "several terms"),
        ("y ~ L.y + np.exp(2 * (L(0/1).x))", {}, "several terms"),
        ("y ~ lag(y)", {}, "from one unit into the next"),
        ("y ~ L.y", {"gmm": {"y - x": (2, 3)}}, "x is not among"),
        ("y ~ L.y", {"gmm": {"x**2": (2, 3)}}, "For a power"),
        ("y ~ L.y", {"iv": ["z", "w - z"]}, "z is not among"),
        ("y ~ L.y", {"iv": "1"}, "constant has no place"),
        ("y ~ L.y", {"iv": "[x ~ z]"}, "no brackets"),
    ],
)
def test_the_same_holds_in_panels(formula, options, message):
    with pytest.raises(gj.InputError, match=message):
        models.dynamic_panel(formula, PANEL, unit="id", time="t", **options)


def test_the_same_holds_in_lists_of_terms():
    with pytest.raises(gj.InputError, match="For a power"):
        models.system({"a": "y ~ x"}, TABLE, instruments="z + z^2")
    with pytest.raises(gj.InputError, match="c is not among"):
        models.risk_premia("z", TABLE, returns=["c", "y - c", "x - c"])
    listed = models.system({"a": "y ~ 0 + x"}, TABLE, instruments=["0", "z"])
    np.testing.assert_allclose(listed.estimates, Z @ Y / (Z @ X))


def test_an_operator_is_not_looked_for_in_quotes():
    def fit(table, term):
        formula = f"y ~ x + {term}"
        return models.hausman_taylor(formula, table, unit="id", time="t", endogenous=[])

    labelled = fit(PANEL.assign(city=np.where(GROUP, "D.C.", "L.A.")), "I(city == 'D.C.')")
    np.testing.assert_allclose(labelled.estimates, fit(PANEL, "g").estimates)


@pytest.mark.parametrize("name", ["C", "I", "exp", "np", "center", "abs", "yield"])
def test_a_column_may_be_named_like_a_function(name):
    table = TABLE.rename(columns={"x": name})
    code = f"I(abs(center(np.tanh(exp(`{name}`)))))"
    result = models.iv(f"y ~ {name} + {code} + C(g)", table)
    bent = np.tanh(np.exp(X))
    columns = {name: X, code.replace("`", ""): np.abs(bent - bent.mean()), "C(g)[T.1]": GROUP}
    assert_iv(result, {"Intercept": ONE} | columns)
    stored = pickle.loads(pickle.dumps(result)).model
    np.testing.assert_allclose(stored.predict(table[:5]), result.model.predict()[:5])


def test_so_may_an_array():
    def fit(data):
        return models.iv("y ~ 0 + I + I(I**2) + exp(`yield`)", data)

    result = jax.jit(fit)({"y": Y, "I": X, "yield": W})
    assert_iv(result, {"I": X, "I(I ** 2)": X**2, "exp(yield)": np.exp(W)})


def test_a_column_named_one_is_not_the_intercept():
    result = models.iv("y ~ `0` + `1`", pd.DataFrame({"y": Y, 0: X, 1: W}))
    assert_iv(result, {"Intercept": ONE, "0": X, "I(1)": W})


def test_a_lag_does_not_jump_over_a_missing_row():
    result = models.iv("y ~ x + lag(x)", TABLE, missing="drop")
    expected = np.linalg.lstsq(np.column_stack([ONE[1:], X[1:], X[:-1]]), Y[1:])[0]
    np.testing.assert_allclose(result.estimates, expected)
    with pytest.raises(gj.InputError, match="jump over"):
        models.iv("y ~ lag(x)", TABLE.assign(y=np.where(Z > 1, np.nan, Y)), missing="drop")


def test_a_term_that_makes_no_column_is_named():
    assert (
        "C(one) makes no column"
        in models.iv("y ~ x + w + c + C(one)", TABLE.assign(one=1)).summary()
    )
