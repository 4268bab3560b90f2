"""Long-run covariances against R's sandwich: every kernel, bandwidth rule and prewhitening."""

import numpy as np
import pytest

import cases
import gmmjax as gj

REFERENCE = cases.load("hac_longrun")


@pytest.fixture(scope="module")
def series() -> np.ndarray:
    levels = 100 * cases.data("hall")[["consrat", "ewr", "vwr"]].to_numpy()
    return levels - levels.mean(axis=0)


def bandwidth(case: cases.Case) -> float | str:
    return case["bandwidth"] if case["rule"] == "fixed" else case["rule"].replace("_", "")


def label(case: cases.Case) -> str:
    return f"{case['kernel']}-{bandwidth(case)}" + "-prewhitened" * case["prewhiten"]


def find(kernel: str, rule: str) -> cases.Case:
    """The first case with this kernel and rule, without prewhitening."""
    wanted = (kernel, rule, False)
    return next(c for c in REFERENCE["cases"] if (c["kernel"], c["rule"], c["prewhiten"]) == wanted)


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=label)
def test_long_run_covariance(series, case):
    kernel = case["kernel"].replace("_", "-")
    cov = gj.HAC(kernel=kernel, bandwidth=bandwidth(case), prewhiten=case["prewhiten"])
    cases.assert_close(gj.long_run_cov(series, cov), case, "S")


def test_default_is_bartlett_with_the_newey_west_bandwidth(series):
    cases.assert_close(gj.long_run_cov(series, gj.HAC()), find("bartlett", "newey_west"), "S")


def test_lags_is_the_last_lag_with_weight(series):
    case = find("bartlett", "fixed")
    cov = gj.HAC(lags=int(case["bandwidth"]) - 1)
    cases.assert_close(gj.long_run_cov(series, cov), case, "S")


def test_centring_removes_the_mean(series):
    cov = gj.HAC(kernel="qs", bandwidth="andrews", center=True)
    cases.assert_close(gj.long_run_cov(series + 100, cov), find("qs", "andrews"), "S")


@pytest.mark.parametrize("lags", [-1, 1.5, float("inf"), float("nan")])
def test_lags_must_be_a_whole_number(lags):
    with pytest.raises(gj.InputError, match="`lags` must be a whole number"):
        gj.HAC(lags=lags)
