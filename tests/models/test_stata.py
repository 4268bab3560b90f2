"""Output of xtabond, xtabond2, xtdpdsys and ivreg2 that other people ran and published."""

import json

import numpy as np
import pytest

import cases
import gmmjax as gj

STORED = json.loads((cases.REFERENCE / "stata.json").read_text(encoding="utf-8"))
# Each case compiles a fit, so the quick suite takes one of each kind.
QUICK = {
    "D4_x2_sys_1step",
    "sys_wk_cls",
    "fod_diff_wk_cls",
    "card_pweight_overid_cl",
    "card_overid_gmm2s_weighted_pw_robust",
}


def firms(has_gaps):
    """Stata's copy holds the logarithms in single precision."""
    table = cases.data("empluk")
    levels = table[["emp", "wage", "capital"]].astype("float32").astype(float)
    table[["n", "w", "k"]] = np.log(levels).astype("float32").astype(float)
    table = table.assign(**{f"yr{t}": 1.0 * (table["year"] == t) for t in range(1979, 1985)})
    return table[(table["firm"] % 3 != 0) | (table["year"] != 1980)] if has_gaps else table


def men(needs_weights):
    if needs_weights:
        return cases.data("card_with_weights")
    table = cases.data("card")
    return table.assign(expersq=table["exper"] ** 2, age=table["exper"] + table["educ"] + 6)


def fit(case):
    options = dict(case["options"])
    if case["model"] == "dynamic_panel":
        options = {"unit": "firm", "time": "year", "time_effects": False} | options
        return gj.models.dynamic_panel(case["formula"], firms("gaps" in case["data"]), **options)
    weights, cov = options.get("weights"), options.get("cov")
    if isinstance(weights, dict):
        weights = weights["sampling"]
        options["weights"] = gj.SamplingWeights(weights)
    if cov is not None:
        options["cov"] = (
            gj.Homoskedastic() if cov == "homoskedastic" else gj.Cluster(cov["cluster"])
        )
    return gj.models.iv(case["formula"], men(weights == "weight"), **options)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=case["id"], marks=() if case["id"] in QUICK else pytest.mark.slow)
        for case in STORED
    ],
)
def test_stored_output(case):
    result = fit(case)
    ours = {
        "params": result.params,
        "std_errors": result.std_errors,
        "tests": {name: test.stat for name, test in result.tests.items()},
        "figures": {
            "nobs": result.nobs,
            "observations": result.details.get("Observations"),
            "instruments": len(result.names) + result.j_test.df,
            "j": result.j_test.stat,
        },
    }
    if "small_sample_errors" in case:
        ours["small_sample_errors"] = gj.with_se(result, small_sample=True).std_errors
    assert ours.keys() & case.keys()
    for kind, values in ours.items():
        for name, expected in case.get(kind, {}).items():
            rtol, atol = case["rtol"], 1e-8
            if case.get("printed") and expected % 1:  # to the digits shown, of single precision
                rtol, atol = 1e-5, 3e-7 + 0.6 * 10.0 ** -len(repr(expected).partition(".")[2])
            np.testing.assert_allclose(values[name], expected, rtol, atol, err_msg=f"{kind} {name}")
