"""Fits from naive starts, with default settings, against other programs' results."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import digamma

import cases
import gmmjax as gj
from cases import Model

PORTFOLIOS = [f"S{size}V{value}" for size in (1, 3, 5) for value in (1, 3, 5)]


def empluk() -> Model:
    """Pooled labour demand, with two lags of the wage as its instruments."""
    raw = cases.data("empluk")
    logs = {"n": "emp", "w": "wage", "k": "capital", "ys": "output"}
    table = raw.assign(const=1.0, **{name: np.log(raw[level]) for name, level in logs.items()})
    wage = table.groupby("firm")["w"]
    table = table.assign(w_1=wage.shift(1), w_2=wage.shift(2)).dropna()

    def residual(b, d):
        return d["n"] - d[["const", "k", "ys", "w"]] @ b

    return Model(gj.Instrumented(residual, ["const", "k", "ys", "w_1", "w_2"]), table, np.zeros(4))


def french() -> Model:
    """A discount factor, linear in three factors, that prices nine excess returns."""
    table = cases.data("french")
    arrays = {
        "factors": table[["MktRF", "SMB", "HML"]].to_numpy(),
        "returns": table[PORTFOLIOS].sub(table["RF"], axis=0).to_numpy(),
    }
    return Model(lambda b, d: (1 - d["factors"] @ b) * d["returns"], arrays, [0, 0, 0])


def german_income(*extra_instruments: str) -> Model:
    """Income with an exponential mean, as a plain moment function."""
    regressors = ["const", "age", "educ", "female"]

    def moments(b, d):
        return (d["income"] - jnp.exp(d[regressors] @ b)) * d[[*regressors, *extra_instruments]]

    return Model(moments, cases.data("german_health_1988").assign(const=1.0), [0, 0, 0, 0])


def criterion(result) -> float:
    return result.mean_moments @ result.weight @ result.mean_moments


def quadratic_form(result) -> float:
    """n ḡ' S⁻¹ ḡ, with S at the estimate."""
    mean = np.asarray(result.mean_moments)
    return result.nobs * mean @ np.linalg.solve(result.moment_cov, mean)


def assert_matches_two_step(result, case: cases.Case) -> None:
    """Everything that a two-step case records, from a single fit."""
    cases.assert_matches(result, case)
    cases.assert_close(cases.errors(gj.with_se(result, "efficient")), case, "se")
    cases.assert_close(cases.errors(gj.with_se(result, "weight")), case, "se_weight")
    first = result.first_step
    if isinstance(first, dict):
        first = [first[name] for name in case["param_names"]]
    cases.assert_estimates(first, case, "first_step_params")
    np.testing.assert_allclose(
        quadratic_form(result), case["J_updated"]["stat"], rtol=cases.tolerance(case, "J_updated")
    )


@pytest.mark.parametrize(
    ("name", "model", "options"),
    [
        pytest.param(*row, id=row[0])
        for row in [
            ("hall_twostep", cases.hall, {}),
            ("hall_twostep_hac", cases.hall, {"cov": gj.HAC(lags=5)}),
            ("hall_twostep_identity", cases.hall, {"method": gj.TwoStep(weight="identity")}),
            ("mroz_twostep", cases.mroz, {}),
            ("mroz_twostep_centered", cases.mroz, {"cov": gj.Robust(center=True)}),
            ("birthweight_additive", lambda: cases.birthweight("additive"), {}),
            ("birthweight_multiplicative", lambda: cases.birthweight("multiplicative"), {}),
            ("empluk_cluster_twostep", empluk, {"cov": gj.Cluster("firm")}),
            ("french_sdf_twostep", french, {"cov": gj.Robust(center=True)}),
            ("french_sdf_twostep_hac", french, {"cov": gj.HAC(lags=6, center=True)}),
            ("greene_income_twostep", lambda: german_income("hsat", "married"), {}),
        ]
    ],
)
def test_two_step(name, model, options):
    assert_matches_two_step(gj.fit(*model(), **options), cases.load(name))


def test_two_step_with_prewhitening_and_andrews_bandwidth():
    case = cases.load("hall_twostep_andrews")
    cov = gj.HAC(kernel="qs", bandwidth="andrews", prewhiten=True, center=True)
    result = gj.fit(*cases.hall(), method=gj.TwoStep(weight="identity"), cov=cov)
    assert_matches_two_step(result, case)
    cases.assert_close(result.diagnostics.bandwidth, case, "bandwidth_final")


@pytest.mark.parametrize(
    ("name", "model", "method", "cov"),
    [
        pytest.param(*row, id=row[0])
        for row in [
            ("hall_iterated", cases.hall, "iterated", gj.Robust()),
            ("hall_iterated_hac", cases.hall, "iterated", gj.HAC(lags=5)),
            ("hall_cue", cases.hall, "cue", gj.Robust()),
            ("hall_cue_hac", cases.hall, "cue", gj.HAC(lags=5)),
            ("mroz_iterated", cases.mroz, "iterated", gj.Robust()),
            ("mroz_iterated_centered", cases.mroz, "iterated", gj.Robust(center=True)),
            ("mroz_cue", cases.mroz, "cue", gj.Robust()),
            ("mroz_cue_centered", cases.mroz, "cue", gj.Robust(center=True)),
            ("empluk_cluster_iterated", empluk, "iterated", gj.Cluster("firm")),
        ]
    ],
)
def test_iterated_and_cue(name, model, method, cov):
    cases.assert_matches(gj.fit(*model(), method=method, cov=cov), cases.load(name))


@pytest.mark.parametrize(
    ("name", "method"),
    [("mroz_el", "el"), ("mroz_et", "et"), ("mroz_hd", "hellinger"), ("mroz_etel", "etel")],
)
def test_empirical_likelihood_family(name, method):
    case = cases.load(name)
    result = gj.fit(*cases.mroz(), method=method)
    cases.assert_matches(result, case)
    cases.assert_estimates(result.multipliers, case, "lambda", se="lambda_se")
    probabilities = np.asarray(result.probabilities)
    assert probabilities.sum() == pytest.approx(1, abs=1e-10)
    cases.assert_close(probabilities[:5], case, "prob_first5")
    cases.assert_close(probabilities.min(), case, "prob_min")
    cases.assert_close(probabilities.max(), case, "prob_max")


@pytest.mark.parametrize(
    ("name", "model"),
    [
        pytest.param(*row, id=row[0])
        for row in [
            ("hall_onestep", cases.hall),
            ("greene_income_onestep", lambda: german_income("hsat", "married")),
        ]
    ],
)
def test_one_step(name, model):
    case = cases.load(name)
    result = gj.fit(*model(), method="onestep")
    cases.assert_matches(result, case)
    cases.assert_close(criterion(result), case, "criterion")


def test_one_step_with_the_hansen_jagannathan_weight():
    case, model = cases.load("french_sdf_hj"), french()
    returns = model.data["returns"]
    weight = np.linalg.inv(returns.T @ returns / len(returns))
    result = gj.fit(*model, method=gj.OneStep(weight=weight), cov=gj.Robust(center=True))
    cases.assert_matches(result, case)
    cases.assert_close(np.sqrt(criterion(result)), case, "hj_distance")


def test_homoskedastic_two_step_is_2sls_with_sargans_test():
    result = gj.fit(*cases.mroz(), cov=gj.Homoskedastic())
    cases.assert_matches(result, cases.load("mroz_2sls"), j="sargan")


@pytest.mark.parametrize(
    ("groups", "se"),
    [(["firm"], "se_firm"), (["year"], "se_year"), (["firm", "year"], "se_twoway")],
)
def test_ols_with_clustered_errors(groups, se):
    def moments(p, d):
        return (d["y"] - p["const"] - p["x"] * d["x"]) * jnp.array([1.0, d["x"]])

    result = gj.fit(moments, cases.data("petersen"), {"const": 0, "x": 0}, cov=gj.Cluster(*groups))
    cases.assert_matches(result, cases.load("petersen_cluster"), se=se)


@pytest.mark.parametrize(("groups", "se"), [(["firm"], "se"), (["firm", "year"], "se_firm_year")])
def test_2sls_with_clustered_errors(groups, se):
    result = gj.fit(*empluk(), method="onestep", cov=gj.Cluster(*groups))
    cases.assert_matches(result, cases.load("empluk_cluster_2sls"), se=se)


def test_indefinite_two_way_covariance_is_repaired_with_a_warning():
    case = cases.load("empluk_cluster_2sls")
    with pytest.warns(gj.GMMWarning):
        result = gj.fit(*empluk(), method="onestep", cov=gj.Cluster("sector", "year"))
    cases.assert_estimates(result.estimates, case)

    # The reference is the raw sandwich, which has a negative variance.
    selection = result.jacobian.T @ result.weight
    influence = np.linalg.solve(selection @ result.jacobian, selection)
    raw = influence @ result.moment_cov @ influence.T / result.nobs
    cases.assert_close(raw, case, "cov_sector_year")

    eigenvalues = np.linalg.eigvalsh(result.vcov)
    assert eigenvalues[0] >= -1e-12 * eigenvalues[-1]


def test_just_identified_exponential_regression():
    cases.assert_matches(gj.fit(*german_income()), cases.load("greene_income_mom"))


@pytest.mark.parametrize("pair", cases.load("greene_gamma")["pairs"])
def test_gamma_distribution_from_each_pair_of_moments(pair):
    def moments(p, y):
        shape, rate = p["P"], p["lambda"]
        available = {
            "y": y - shape / rate,
            "y2": y**2 - shape * (shape + 1) / rate**2,
            "logy": jnp.log(y) - digamma(shape) + jnp.log(rate),
            "invy": 1 / y - rate / (shape - 1),
        }
        return {name: available[name] for name in pair.split("+")}

    case = cases.load("greene_gamma")
    income = cases.data("greene_income")["income"].to_numpy()
    result = gj.fit(moments, income, {"P": 2, "lambda": 1})
    cases.assert_matches(result, case["pairs"][pair])
    if pair == "y+logy":
        # The book works this pair through, dividing the moments' covariance by n − 1.
        correction = case["n"] / (case["n"] - 1)
        cases.assert_close(result.jacobian, case, "G")
        cases.assert_close(result.moment_cov * correction, case, "F")
        cases.assert_close(result.vcov * correction, case, "cov")
