"""The remedies for hard samples, beside their formulas in NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.stats
from numpy.linalg import inv
from numpy.testing import assert_allclose

import gmmjax as gj
from bench.hard_designs import IV, START, ZERO, residual

pytestmark = pytest.mark.long

GROUPS = np.repeat(np.arange(20), 6)
OLS = gj.Instrumented(residual, ["1", "x"])


def draw(rows=120, instruments=3, strength=1.0, seed=0):
    noise = np.random.default_rng(seed).normal(size=(rows, instruments + 2))
    z, first = noise[:, :-2], noise[:, -2]
    y = (0.5 * first + noise[:, -1]) * (1 + 0.3 * abs(z[:, 0]))
    return {"y": y, "x": strength * z.sum(axis=1) + first, "z": z}


def matrices(data):
    ones = np.ones(len(data["y"]))
    return data["y"], np.c_[ones, data["x"]], np.c_[ones, data["z"]]


def cosines(g, terms=10):
    sums = scipy.fft.dct(g, axis=0, norm="ortho")[1 : terms + 1]
    return sums.T @ sums / terms


def few(g):
    sums = (g - g.mean(axis=0)).reshape(20, 6, -1).sum(axis=1)
    return sums.T @ sums / len(g) * 20 / 19


FINITE_DF = [(gj.EWC(), cosines, 10), (gj.Cluster(GROUPS, few=True), few, 19)]


def words(result):
    return " ".join(result.summary().split())


@pytest.mark.parametrize(("cov", "estimator", "df"), FINITE_DF)
def test_the_tests_of_hwang_and_sun(cov, estimator, df):
    data, overid_df = draw(), 2
    y, x, z = matrices(data)
    slopes = z.T @ x / 120

    def solved(weight):
        return inv(slopes.T @ weight @ slopes) @ slopes.T @ weight @ z.T @ y / 120

    weight = inv(estimator(z * (y - x @ solved(inv(z.T @ z)))[:, None]))
    theta = solved(weight)
    mean = z.T @ (y - x @ theta) / 120
    j, precision = 120 * mean @ weight @ mean, 120 * slopes.T @ weight @ slopes
    result = gj.fit(IV, data, START, cov=cov, se="weight")
    errors = np.sqrt(inv(precision).diagonal() * (df + j) / (df - overid_df))
    assert_allclose(
        result.conf_int()[:, 1], theta + scipy.stats.t.ppf(0.975, df - overid_df) * errors
    )
    left = df - overid_df + 1
    assert_allclose(
        result.j_test.pvalue, scipy.stats.f.sf(j * left / df / overid_df, overid_df, left)
    )
    assert_allclose(gj.selection_criteria(result)["aic"], j - 2 * overid_df)

    ratio = theta @ precision @ theta / (1 + j / df) * (left - 2) / (2 * df)
    for test in (gj.wald_test, gj.distance_test, gj.lm_test):
        assert_allclose(test(result, START).pvalue, scipy.stats.f.sf(ratio, 2, left - 2))
    stored = pickle.loads(pickle.dumps(result))
    assert gj.wald_test(stored, START).pvalue == gj.wald_test(result, START).pvalue
    # With trusted moments that are just identified, C is J.
    assert_allclose(gj.c_test(result, [2, 3]).pvalue, result.j_test.pvalue)
    found = gj.confidence_set(result, "slope", statistic="distance")
    assert_allclose(found.intervals[0], result.conf_int()[1], rtol=1e-6)
    assert f"{df} degrees of freedom" in words(result)


@pytest.mark.parametrize(("cov", "estimator", "df"), FINITE_DF)
def test_weak_identification_with_finite_degrees_of_freedom(cov, estimator, df):
    data = draw()
    y, _, z = matrices(data)
    g = z * y[:, None]
    square = 120 * g.mean(axis=0) @ inv(estimator(g)) @ g.mean(axis=0)
    result = gj.fit(IV, data, START, cov=cov)
    expected = scipy.stats.f.sf(square * (df - 3) / (4 * df), 4, df - 3)
    assert_allclose(gj.weak_id_test(result, START, statistic="s").pvalue, expected)
    k, ratio = (gj.weak_id_test(result, ZERO, statistic=x) for x in ("k", "clr"))
    assert k.df_denominator == df - 2
    assert_allclose(ratio.pvalue, k.pvalue, atol=0.03)  # the instruments are strong


def test_cosines_close_gaps_and_take_dates():
    data = draw()
    expected = gj.fit(IV, data, START, cov=gj.EWC())
    gapped = {name: np.insert(x, [0, 50, 50], np.nan, axis=0) for name, x in data.items()}
    dropped = jax.jit(lambda d: gj.fit(IV, d, START, cov=gj.EWC(), missing="drop"))(gapped)
    order = np.random.default_rng(0).permutation(120)
    dated = {name: x[order] for name, x in data.items()} | {"t": order + (order > 30)}
    for result in (dropped, gj.fit(IV, dated, START, cov=gj.EWC(time="t"))):
        assert_allclose(result.vcov, expected.vcov)
        assert_allclose(result.j_test.pvalue, expected.j_test.pvalue)


def test_cosines_in_blocks():
    g = np.random.default_rng(0).normal(size=(20_000, 2))
    assert_allclose(gj.long_run_cov(g, gj.EWC()), cosines(g, round(0.4 * 20_000 ** (2 / 3))))


def test_a_first_stage_and_a_study_use_the_f_forms():
    data = draw()
    result = gj.models.iv("y ~ [x ~ z]", data, cov=gj.EWC(), method="twostep")
    stage = gj.models.iv("x ~ z", data, cov=gj.EWC())
    expected = gj.wald_test(stage, {f"z[{j}]": 0 for j in range(3)})
    assert_allclose(result.tests["first_stage_robust:x"].pvalue, expected.pvalue)
    assert_allclose(gj.rank_test(result).pvalue, expected.pvalue)
    study = gj.monte_carlo(
        lambda key: data | {"unused": jax.random.normal(key, (120,))},
        lambda d: {"fit": gj.fit(IV, d, START, cov=gj.EWC())},
        key=0,
        reps=2,
    )
    assert_allclose(study.draws["fit"]["j_pvalue"], result.j_test.pvalue)


def test_the_wild_bootstrap_of_least_squares_is_that_of_refits():
    data, key = draw() | {"x": 1.0 * (GROUPS < 4)}, jax.random.key(1)
    y, x, _ = matrices(data)

    def wald(y):
        theta = inv(x.T @ x) @ x.T @ y
        sums = (x * (y - x @ theta)[:, None]).reshape(20, 6, 2).sum(axis=1) @ inv(x.T @ x)
        return (theta[1] - 0.2) ** 2 / (sums[:, 1] @ sums[:, 1])

    fitted = 0.2 * x[:, 1] + (y - 0.2 * x[:, 1]).mean()
    faces = jax.vmap(lambda k: jax.random.randint(k, (20,), 0, 6))(jax.random.split(key, 199))
    draws = [wald(fitted + (y - fitted) * s[GROUPS]) for s in np.where(faces < 3, -1, 1)]
    expected = (1 + np.sum(draws >= wald(y))) / 200
    result = gj.fit(OLS, data, START, cov=gj.Cluster(GROUPS))
    for null in ({"slope": 0.2}, lambda p: p["slope"] - 0.2):
        test = gj.wild_test(result, null, key=key, reps=199)
        assert_allclose([test.stat, test.pvalue], [wald(y), expected])

    def plain(p, d):
        return residual(p, d) * jnp.array([1, d["x"]])

    unwrapped = gj.fit(plain, data, START, cov=gj.Cluster(GROUPS))
    assert_allclose(gj.wild_test(unwrapped, {"slope": 0.2}, key=key, reps=199).pvalue, expected)

    def traced(groups, key):
        result = gj.fit(OLS, data, START, cov=gj.Cluster(groups))
        return gj.wild_test(result, {"slope": 0.2}, key=key, reps=199).pvalue

    assert_allclose(jax.jit(jax.vmap(traced))(GROUPS[None], key[None]), expected)


def test_the_wild_set_ends_where_the_test_turns():
    result = gj.fit(IV, draw(), START, cov=gj.Cluster(GROUPS))
    options = {"key": 0, "reps": 199}
    found = gj.confidence_set(result, "slope", statistic="wild", level=0.9, **options)
    low, high = found.intervals[0][0], found.intervals[-1][1]
    points = [low - 1e-7, low + 1e-7, high - 1e-7, high + 1e-7]
    pvalues = [float(gj.wild_test(result, {"slope": x}, **options).pvalue) for x in points]
    assert [p > 0.1 for p in pvalues] == [False, True, True, False]


def test_the_wild_test_keeps_its_power_far_from_a_nonlinear_estimate():
    data = draw()
    ratio = gj.Instrumented(lambda p, d: jnp.exp(residual(p, d) / 4) - 1, ["1", "z"])
    result = gj.fit(ratio, data, START, cov=gj.Cluster(GROUPS))
    assert gj.wild_test(result, {"slope": 30.0}, key=0, reps=199).pvalue < 0.02


def test_newey_and_windmeijers_errors():
    data = draw(200, 12, strength=0.15)
    y, x, z = matrices(data)
    result = gj.fit(IV, data, START, method="cue", se="many")

    def criterion(theta):
        g = z * (y - x @ theta)[:, None]
        return g.sum(axis=0) @ jnp.linalg.solve(g.T @ g, g.sum(axis=0)) / 2

    g = z * (y - x @ result.estimates)[:, None]
    purged = (z.T * (1 - g @ inv(g.T @ g) @ g.sum(axis=0))) @ x
    bread = inv(jax.hessian(criterion)(result.estimates))
    expected = bread @ purged.T @ inv(g.T @ g) @ purged @ bread
    assert_allclose(result.vcov, expected, rtol=1e-6)
    # Other code gives the same estimator, and rows that are their own clusters the same S.
    same = gj.fit(IV, data, START, method=gj.CressieRead(1), se="many")
    clustered = gj.fit(IV, data, START, method="cue", cov=gj.Cluster(np.arange(200)), se="many")
    assert_allclose([same.vcov, clustered.vcov], [expected] * 2, rtol=1e-6)


def test_many_moment_errors_of_empirical_likelihood():
    data = draw(200, 12, strength=0.15)
    y, x, z = matrices(data)
    result = gj.fit(IV, data, START, method="el", se="many")
    theta, step = np.asarray(result.estimates), 1e-4

    def gradient(theta):
        tilt = gj.tilt(z * (y - x @ theta)[:, None], "el")
        return 200 * tilt.multipliers @ (z.T * tilt.probabilities) @ x

    bread = inv([(gradient(theta + e) - gradient(theta - e)) / 2 / step for e in step * np.eye(2)])
    g, purged = z * (y - x @ theta)[:, None], 200 * (z.T * result.probabilities) @ x
    stretch = np.sum((g @ result.multipliers) ** 2) / (g.sum(0) @ inv(g.T @ g) @ g.sum(0))
    expected = stretch * bread @ purged.T @ inv(g.T @ g) @ purged @ bread
    assert_allclose(result.vcov, expected, rtol=1e-4)


@pytest.mark.parametrize("fuller", [0.0, 1.0])
def test_bekkers_errors(fuller):
    data = draw(200, 12, strength=0.15)
    y, x, z = matrices(data)
    result = gj.fit(IV, data, START, method=gj.LIML(fuller), cov=gj.Homoskedastic(), se="many")
    u, on_z = y - x @ np.asarray(result.estimates), z @ inv(z.T @ z) @ z.T
    share, purged = u @ on_z @ u / (u @ u), x - np.outer(u, u @ x) / (u @ u)
    bread = inv(x.T @ on_z @ x - share * x.T @ x)
    middle = purged.T @ ((1 - share) ** 2 * on_z + share**2 * (np.eye(200) - on_z)) @ purged
    assert_allclose(result.vcov, u @ u / 200 * bread @ middle @ bread)
    scores = (on_z @ purged - share * purged) * u[:, None]
    robust = gj.fit(IV, data, START, method=gj.LIML(fuller), se="many")
    assert_allclose(robust.vcov, bread @ scores.T @ scores @ bread)


def test_many_moment_errors_have_derivatives():
    data = draw(100, 5, strength=0.3)

    @jax.jit
    def error(power):
        moved = data | {"y": data["y"] + power * data["z"][:, 0] ** 2}
        return gj.fit(IV, moved, START, method="et", se="many").std_errors["slope"]

    assert_allclose(jax.grad(error)(0.0), (error(1e-5) - error(-1e-5)) / 2e-5, rtol=1e-5)


def test_resampled_ratios_approach_the_chi_square():
    result = gj.fit(IV, draw(600), START, method="et")
    options, null = {"key": 0, "reps": 399}, {"slope": float(result.conf_int(0.7)[1, 0])}
    test = gj.distance_test(result, null, **options)
    assert_allclose(test.pvalue, gj.distance_test(result, null).pvalue, atol=0.07)
    as_function = gj.distance_test(result, lambda p: p["slope"] - null["slope"], **options)
    assert_allclose(as_function.pvalue, test.pvalue)
    of_moments = gj.overid_test(result, statistic="lr", **options)
    assert_allclose(of_moments.pvalue, result.j_test.pvalue, atol=0.07)
    ((low, _),) = gj.confidence_set(result, "slope", statistic="lr", **options).intervals
    assert gj.distance_test(result, {"slope": low + 1e-6}, **options).pvalue == pytest.approx(
        21 / 400
    )


@pytest.mark.parametrize("kind", ["frequencies", "clusters"])
def test_resampling_counts_observations_and_not_rows(kind):
    """Each row stands for four observations, or four rows stand for one."""
    data = draw(300)
    if kind == "frequencies":
        result = gj.fit(IV, data, START, method="el", weights=np.full(300, 4))
    else:
        data = {name: np.repeat(x, 4, axis=0) for name, x in data.items()}
        result = gj.fit(IV, data, START, method="el", cov=gj.Cluster(np.arange(1200) // 4))
    null = {"slope": float(result.conf_int(0.7)[1, 0])}
    assert_allclose(gj.distance_test(result, null, key=0, reps=299).pvalue, 0.3, atol=0.09)
    assert_allclose(gj.wild_test(result, null, key=0).pvalue, 0.3, atol=0.06)


@pytest.mark.parametrize(
    ("data", "options", "remedy"),
    [
        (draw(), {"cov": gj.HAC()}, "cov=gj.EWC()"),
        (draw(), {"cov": gj.Cluster(GROUPS)}, "few=True"),
        (draw(), {"cov": gj.Cluster(GROUPS), "method": "onestep"}, "gj.wild_test"),
        (draw(200, 12), {}, 'method="cue" with se="many"'),
        (draw(200, 12), {"method": "cue"}, 'Use se="many"'),
        (draw(), {"method": "el"}, "Pass `key`"),
        (draw(200, 12), {"method": "cue", "se": "many"}, None),
        (draw(), {"cov": gj.EWC()}, None),
        (draw(), {}, None),
        (draw(1000), {"cov": gj.HAC()}, None),
    ],
)
def test_the_summary_names_one_remedy(data, options, remedy):
    text = words(gj.fit(IV, data, START, **options))
    assert text.count("too often") + text.count("too short") == (remedy is not None)
    assert (remedy or "") in text


@pytest.mark.parametrize(
    ("options", "then", "message"),
    [
        ({"cov": gj.EWC(), "method": "el"}, None, "EWC cannot be used with EL"),
        ({"cov": gj.EWC(3)}, None, "only 3 cosines.*more `terms`"),
        ({"cov": gj.EWC(120)}, None, "at most 119 cosines"),
        ({"cov": gj.EWC(), "method": gj.Diagonal()}, None, "do not allow for the weight"),
        ({"cov": gj.EWC(), "method": "cue", "se": "many"}, None, "with EWC"),
        ({"se": "many"}, None, "by Two-step GMM"),
        ({"cov": gj.EWC()}, lambda r: gj.with_se(r, small_sample=True), "of its own"),
        ({"cov": gj.EWC()}, gj.stability_test, "no form that allows"),
        ({"cov": gj.EWC()}, lambda r: gj.wild_test(r, ZERO, key=0), "independent rows"),
        ({}, lambda r: gj.distance_test(r, ZERO, key=0), "has none"),
        ({}, lambda r: gj.distance_test(r, ZERO, reps=9), "need `key`"),
        ({}, lambda r: gj.confidence_set(r, "slope", statistic="wild"), "Pass `key`"),
    ],
)
def test_what_does_not_apply_is_refused(options, then, message):
    with pytest.raises(gj.InputError, match=message):
        then(gj.fit(IV, draw(), START, **options))
