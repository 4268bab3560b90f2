"""The ready models read what `fit` reads, and ask covariances and methods what they can do."""

import inspect

import numpy as np
import pytest

import gmmjax as gj
from gmmjax import models
from synthetic import assert_same

FIRMS = gj.datasets.load("empluk").query("sector <= 4").reset_index(drop=True)
FIRMS = FIRMS.assign(n=np.log(FIRMS["emp"]), w=np.log(FIRMS["wage"]), k=np.log(FIRMS["capital"]))
FIRMS = FIRMS.assign(name="firm " + FIRMS["firm"].astype(str), large=FIRMS["n"] > 1)
FIRMS = FIRMS.assign(growth=FIRMS["output"] / 100, gross=1 + FIRMS["k"] / 50)


def panel(table=FIRMS, **options):
    options = {"unit": "firm", "gmm": {"n": (2, 4)}, "time_effects": False} | options
    return models.dynamic_panel("n ~ L.n", table, time="year", collapse=True, **options)


def random_effects(table=FIRMS, **options):
    options = {"unit": "firm", "time": "year", "endogenous": "k"} | options
    return models.hausman_taylor("n ~ w + k", table, **options)


MODELS = {
    "iv": lambda t, **o: models.iv("n ~ [w ~ k + output]", t, **o),
    "exponential": lambda t, **o: models.exponential("emp ~ k", t, **o),
    "probit": lambda t, **o: models.probit("large ~ w", t, **o),
    "system": lambda t, **o: models.system({"a": "n ~ w"}, t, **{"method": "2sls"} | o),
    "euler": lambda t, **o: models.euler(t, returns="gross", growth="growth", **o),
    "discount_factor": lambda t, **o: models.discount_factor("k", t, returns=["n", "w"], **o),
    "risk_premia": lambda t, **o: models.risk_premia("k", t, returns=["n", "w"], **o),
    "distribution": lambda t, **o: models.distribution("normal", t, column="n", **o),
    "hausman_taylor": random_effects,
    "dynamic_panel": panel,
}
each_model = pytest.mark.parametrize("name", MODELS)


@each_model
def test_the_options_of_fit_are_spelt_out_with_its_defaults(name):
    own, shared = (inspect.signature(f).parameters for f in (getattr(models, name), gj.fit))
    for option in ("se", "weights", "bounds", "fixed", "constraint", "missing", "solver", "throw"):
        assert own[option].default == shared[option].default
    with pytest.raises(gj.InputError, match="Did you mean 'solver'"):
        MODELS[name](FIRMS, slover=None)
    with pytest.raises(gj.InputError, match="with parentheses"):
        MODELS[name](FIRMS, cov=gj.Robust)


@each_model
@pytest.mark.parametrize(("label", "message"), [("firm 17 ", "has both"), ("", "is missing")])
def test_doubtful_cluster_labels_are_refused(name, label, message):
    table = FIRMS.assign(name=FIRMS["name"].mask(FIRMS["firm"] == FIRMS["firm"][0], label))
    table.loc[len(table) - 1, "name"] = "firm 17"
    with pytest.raises(gj.InputError, match=f"'name' {message}"):
        MODELS[name](table, cov=gj.Cluster("name"))


@pytest.mark.parametrize("model", [panel, random_effects])
def test_unit_ids_are_read_as_cluster_labels_are(model):
    is_first = FIRMS["firm"] == FIRMS["firm"][0]
    padded = FIRMS.assign(name=FIRMS["name"].mask(FIRMS.index == 2, FIRMS["name"] + " "))
    with pytest.raises(gj.InputError, match="'name' has both"):
        model(padded, unit="name")
    blank = FIRMS.assign(name=FIRMS["name"].mask(is_first, ""))
    assert_same(model(blank, unit="name", missing="drop"), model(FIRMS[~is_first]))


def test_fit_finds_labels_and_weights_in_the_index():
    def mean(table):
        return gj.fit(lambda m, d: d["n"] - m, table, 0, cov=gj.Cluster("firm"), weights="sector")

    assert_same(mean(FIRMS.set_index(["firm", "sector"])), mean(FIRMS))


def test_an_inefficient_weight_is_not_taken_for_the_inverse_covariance():
    result = panel(method=gj.Diagonal(), iv=["w"])
    assert "Windmeijer" not in result.summary()
    # The difference of two J statistics, each minimised over the linear moments with S fixed.
    mean, jacobian, cov = map(np.asarray, (result.mean_moments, result.jacobian, result.moment_cov))

    def j_statistic(keep):
        root = np.linalg.inv(np.linalg.cholesky(cov[np.ix_(keep, keep)]))
        return result.nobs * np.linalg.lstsq(root @ jacobian[keep], root @ mean[keep])[1][0]

    trusted = np.array(result.moment_names) != "iv:w"
    expected = j_statistic(np.ones(4, bool)) - j_statistic(trusted)
    np.testing.assert_allclose(result.tests["hansen:iv"].stat, expected)


class Silent(gj.Covariance):
    """The robust covariance, but it does not say that rows are independent."""

    def estimate(self, moments, theta, times=None):
        return gj.Robust().estimate(moments, theta, times)

    def describe(self):
        return "the user's own"


class Outspoken(Silent):
    has_independent_rows = True


def test_a_dynamic_panel_takes_a_covariance_only_if_it_says_what_is_independent():
    with pytest.raises(gj.InputError, match="Silent"):
        panel(cov=Silent())
    assert_same(panel(cov=Outspoken()), panel(cov=gj.Robust()))


def test_hausman_taylor_refuses_a_covariance_that_reads_the_order_of_rows():
    with pytest.raises(gj.InputError, match="cannot use HAC"):
        random_effects(cov=gj.HAC())


def test_first_stages_use_a_covariance_of_the_user():
    own, robust = (MODELS["iv"](FIRMS, cov=cov).tests for cov in (Silent(), gj.Robust()))
    for name in ("first_stage_robust:w", "endogeneity"):
        np.testing.assert_allclose(own[name].stat, robust[name].stat)
