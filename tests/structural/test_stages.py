"""Selection matrices, sequential estimation, and calibration and verification."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import cases
import gmmjax as gj

pytestmark = pytest.mark.long

N = 300


def sample(key):
    """The regressor's mean, w'(1, 1, 0), is estimated, and its error reaches the outcome."""
    w, (e, u) = (
        jax.random.normal(key, (N, 3)),
        jax.random.normal(jax.random.fold_in(key, 1), (2, N)),
    )
    mean = w[:, 0] + w[:, 1]
    return {"w": w, "x": mean + 2 * e, "y": mean + u * jnp.sqrt(0.5 + w[:, 2] ** 2 / 2)}


DATA = jax.tree.map(np.asarray, sample(jax.random.key(0)))
W, X, Y = DATA["w"], DATA["x"], DATA["y"]


def first(p, d):
    return d["x"] - d["w"][:2] @ p["a"]


def second(p, d):
    return d["y"] - p["b"] * d["w"][:2] @ p["a"]


STAGES = [
    (gj.Instrumented(first, ["w"]), {"a": [0, 0]}),
    (gj.Instrumented(second, ["w"]), {"b": 0}),
]


def solved(weight, regressors, outcome):
    jacobian = W.T @ regressors / N
    return inv(jacobian.T @ weight @ jacobian) @ jacobian.T @ weight @ W.T @ outcome / N


def by_numpy():
    """Hansen's formulas for two overidentified two-step stages."""

    def outer(*residuals):
        g = np.hstack([W * u[:, None] for u in residuals])
        return g.T @ g / N

    two_stage, d11 = inv(W.T @ W / N), -W.T @ W[:, :2] / N
    w1 = inv(outer(X - W[:, :2] @ solved(two_stage, W[:, :2], X)))
    a = solved(w1, W[:, :2], X)
    fitted, a1 = W[:, :2] @ a, d11.T @ w1
    (b0,) = solved(two_stage, fitted[:, None], Y)
    bracket = np.hstack([-b0 * d11 @ inv(a1 @ d11) @ a1, np.eye(3)])
    w2 = inv(bracket @ outer(X - fitted, Y - b0 * fitted) @ bracket.T)
    (b,) = solved(w2, fitted[:, None], Y)
    d22 = -W.T @ fitted[:, None] / N
    jacobian, selection = np.block([[d11, 0 * d22], [b * d11, d22]]), block_diag(a1, d22.T @ w2)
    effect, cov = inv(selection @ jacobian) @ selection, outer(X - fitted, Y - b * fitted)
    g1, g2 = W.T @ (X - fitted) / N, W.T @ (Y - b * fitted) / N
    left, g = np.eye(6) - jacobian @ effect, np.concatenate([g1, g2])
    joint = N * g @ np.linalg.pinv(left @ cov @ left.T, 1e-10) @ g
    return [*a, b], effect @ cov @ effect.T / N, N * g1 @ w1 @ g1, N * g2 @ w2 @ g2, joint


def test_selection_equals_its_closed_form():
    matrix = np.array([[1.0, 0.5, 0], [0, 2, 1]])
    moments = gj.Instrumented(first, ["w"])
    result = gj.fit(moments, DATA, {"a": [0, 0]}, method=gj.Selection(matrix))
    effect = inv(matrix @ W.T @ W[:, :2]) @ matrix
    g = W * (X - W[:, :2] @ effect @ W.T @ X)[:, None]
    left = np.eye(3) - W.T @ W[:, :2] @ effect
    assert_allclose(result.estimates, effect @ W.T @ X, rtol=1e-10)
    assert_allclose(result.vcov, effect @ g.T @ g @ effect.T, rtol=1e-10)
    stat = g.sum(0) @ np.linalg.pinv(left @ g.T @ g @ left.T, 1e-10) @ g.sum(0)
    assert_allclose(result.j_test.stat, stat)
    with pytest.raises(gj.InputError, match=r"needs \(2, 3\)"):
        gj.fit(moments, DATA, {"a": [0, 0]}, method=gj.Selection(matrix.T))


def test_overidentified_stages_follow_hansens_formulas():
    result = gj.sequential(STAGES, DATA)
    params, vcov, *statistics = by_numpy()
    assert_allclose(result.estimates, params, rtol=1e-8)
    assert_allclose(result.vcov, vcov, rtol=1e-8)
    tests = [*result.tests.values(), result.j_test]
    assert_allclose([test.stat for test in tests], statistics, rtol=1e-8)
    assert [test.df for test in tests] == [1, 2, 3]
    assert result.moment_names[3] == "stage2.w[0]"
    assert "allows for the earlier" in result.summary()


@pytest.fixture(scope="module")
def heckman():
    table = cases.data("mroz").assign(const=1.0, expersq=lambda t: t["exper"] ** 2).fillna(0.0)
    w = ["const", "educ", "exper", "expersq", "nwifeinc", "age", "kidslt6", "kidsge6"]

    def cdf(x):
        return jax.lax.erfc(-x / 2**0.5) / 2

    def probit(p, d):
        return -jnp.log(cdf((2 * d["inlf"] - 1) * (d[w] @ p["c"])))

    def squares(p, d):
        index = d[w] @ p["c"]
        x = jnp.append(d[["const", "exper", "expersq", "educ"]], norm.pdf(index) / cdf(index))
        return d["inlf"] * (d["lwage"] - x @ p["b"]) ** 2

    stages = [(gj.score(probit), {"c": np.zeros(8)}), (gj.score(squares), {"b": np.zeros(5)})]
    return gj.sequential(stages, table)


def test_heckman_selection_model(heckman):
    case = cases.load("mroz_heckman")
    cases.assert_estimates(heckman.params["c"], case, "probit_params", "probit_se")
    cases.assert_estimates(heckman.params["b"], case)
    cases.assert_close(heckman.std_errors["c"], case, "probit_se_gmm")
    cases.assert_close(heckman.std_errors["b"], case, "se_gmm")


def test_a_stage_at_the_maximum_of_its_loss_fails():
    with pytest.raises(gj.ConvergenceError, match="score of stage1") as caught:
        gj.sequential([(gj.score(lambda p, y: -((y - p["mean"]) ** 2)), {"mean": 0})], Y)
    assert np.isnan(caught.value.result.vcov).all()


def test_just_identified_stages_equal_joint_gmm():
    def mean(p, y):
        return y - p["mu"]

    def variance(p, y):
        return (y - p["mu"]) ** 2 - p["sigma2"]

    staged = gj.sequential([(mean, {"mu": 0}), (variance, {"sigma2": 1})], Y)
    joint = gj.fit(lambda p, y: [mean(p, y), variance(p, y)], Y, {"mu": 0, "sigma2": 1})
    assert_allclose(staged.estimates, joint.estimates)
    assert_allclose(staged.vcov, joint.vcov)


def test_two_pass_regression():
    table, case = cases.data("french"), cases.load("french_two_pass")
    data = {
        "r": table.filter(regex=r"S\dV\d").to_numpy() - table[["RF"]].to_numpy(),
        "f": table[["MktRF", "SMB", "HML"]].to_numpy(),
    }

    def series(p, d):
        return jnp.outer(d["r"] - p["alpha"] - p["beta"] @ d["f"], jnp.append(1, d["f"]))

    def section(p, d):
        return p["beta"].T @ (d["r"] - p["beta"] @ p["premia"])

    starts = [{"alpha": np.zeros(9), "beta": np.zeros((9, 3))}, {"premia": np.zeros(3)}]
    result = gj.sequential(list(zip([series, section], starts, strict=True)), data)
    cases.assert_estimates(result.params["premia"], case)
    cases.assert_close(result.std_errors["premia"], case, "se")
    cases.assert_close(result.std_errors["alpha"], case, "alpha_se")
    cases.assert_close(result.params["beta"], case, "beta")


def level(rate, y):
    return y - rate


def dispersion(rate, y):
    return {"variance": (y - rate) ** 2 - rate, "zeros": (y == 0) - jnp.exp(-rate)}


def test_verification_equals_its_closed_form_and_skips_what_was_calibrated():
    y = np.random.default_rng(0).poisson(2.0, N).astype(float)
    with pytest.warns(gj.GMMWarning, match="redundant"):
        result = gj.calibrate(level, y, 1, verify=lambda r, y: [dispersion(r, y), 3 * level(r, y)])
    rate = y.mean()
    g = np.stack([(y - rate) ** 2 - rate, (y == 0) - np.exp(-rate)])
    g += np.outer([-1, np.exp(-rate)], y - rate)
    assert_allclose([result.params, result.std_errors], [rate, y.std() / N**0.5])
    for test in (result.tests["verification"], result.j_test):
        assert_allclose(test.stat, g.sum(1) @ inv(g @ g.T) @ g.sum(1))
        assert test.df == 2


def test_the_verification_test_has_its_size_and_has_power():
    def simulate(key):
        x = jax.random.normal(key, (1000,))
        return {"true": 1 + x, "false": 1 + 1.15 * x}

    def verify(mean, x):
        return x**2 - mean**2 - 1

    def tests(data):
        return {
            name: gj.calibrate(level, x, 0, verify=verify).tests["verification"]
            for name, x in data.items()
        }

    rates = gj.monte_carlo(simulate, tests, key=0, reps=1000).rejections()
    assert abs(rates.loc["true", "rejection"] - 0.05) < 0.02
    assert rates.loc["false", "rejection"] > 0.99


def test_a_generated_regressor_has_nominal_coverage_where_naive_errors_fail():
    def fits(data):
        stages = [(gj.Instrumented(first, lambda d: d["w"][:2]), {"a": [0, 0]}), STAGES[1]]
        both = gj.sequential(stages, data)
        naive = gj.Instrumented(lambda p, d: second(p | {"a": both.params["a"]}, d), ["w"])
        return {"both": both, "naive": gj.fit(naive, data, {"b": 0})}

    study = gj.monte_carlo(sample, fits, key=1, reps=1000, truth={"b": 1.0})
    coverage = study.summary()["coverage95"]
    assert abs(coverage["both", "b"] - 0.95) < 0.02
    assert coverage["naive", "b"] < 0.7
    assert abs(study.rejections().loc["both: stage2", "rejection"] - 0.05) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("cov", [gj.Robust(), gj.HAC()], ids=["robust", "hac"])
def test_derivatives_pass_through_both_stages(cov):
    def outputs(shift):
        result = gj.sequential(STAGES, DATA | {"x": X + shift * Y**2}, cov=cov)
        return jnp.stack([result.params["b"], result.std_errors["b"], result.tests["stage2"].stat])

    values, slopes = jax.jit(jax.vmap(lambda s: (outputs(s), jax.jacrev(outputs)(s))))(
        jnp.array([0, 1e-5, -1e-5])
    )
    assert_allclose(slopes[0], (values[1] - values[2]) / 2e-5, rtol=1e-5)


@pytest.mark.slow
def test_influence_carries_a_row_through_both_stages():
    def refit(weights):
        return gj.sequential(STAGES, DATA, weights=weights, cov=gj.Cluster(np.arange(N) // 3))

    step = 1e-4 * np.cos(np.arange(N))
    change = (refit(1 + step).estimates - refit(1 - step).estimates) / 2
    assert_allclose(step @ gj.influence(refit(np.ones(N))), change, rtol=1e-5)


@pytest.mark.slow
def test_three_stages_in_blocks_with_bounds_fixed_values_and_many_starts():
    x = np.random.default_rng(0).normal(1, 2, 20_000)
    stages = [
        (lambda p, x: x - p["mean"] - p["shift"], {"mean": 0, "shift": 0}),
        (lambda p, x: (x - p["mean"]) ** 2 - p["scale"] ** 2, {"scale": 1}),
        (lambda p, x: [((x - p["mean"]) / p["scale"]) ** j - p["odd"] for j in (3, 5)], {"odd": 0}),
    ]
    result = gj.sequential(
        stages,
        x,
        method=["twostep", "twostep", gj.Selection([[1, 0]])],
        fixed={"shift": 0},
        bounds={"mean": (-9, 9), "scale": (0.1, 9), "odd": (-9, 9)},
        solver=gj.Solver(starts=4),
    )
    skewness = np.mean(((x - x.mean()) / x.std()) ** 3)
    assert_allclose(result.estimates, [x.mean(), 0, x.std(), skewness], rtol=1e-7)
    assert_allclose(result.std_errors["odd"], np.sqrt(6 / len(x)), rtol=0.05)
    assert_allclose(result.optima().iloc[0, :4], result.estimates)


@pytest.mark.slow
def test_a_trend_is_removed_in_a_first_stage():
    """The slope converges faster than √n, and the sandwich is still right."""
    time = jnp.arange(1000.0)

    def simulate(key):
        shocks = jax.random.normal(key, (1001,))
        return {"t": time, "x": 1 + 0.02 * time + shocks[1:] + 0.5 * shocks[:-1]}

    def cycle(p, d):
        return d["x"] - p["level"] - p["slope"] * d["t"]

    stages = [
        (gj.Instrumented(cycle, ["1", "t"]), {"level": 0, "slope": 0}),
        (lambda p, d: cycle(p, d) ** 2 - p["variance"], {"variance": 1}),
    ]
    study = gj.monte_carlo(
        simulate,
        lambda data: gj.sequential(stages, data, cov=gj.HAC(lags=12)),
        key=0,
        reps=2000,
        truth={"level": 1, "slope": 0.02, "variance": 1.25},
    )
    assert study.summary()["coverage95"].between(0.925, 0.965).all()


@pytest.mark.parametrize(
    ("stages", "options", "message"),
    [
        ([first, second], {}, "list of .moments, start. pairs"),
        (STAGES[::-1], {}, "which a later stage estimates"),
        ([STAGES[0], (second, {"a": 0})], {}, "'a' is in the start of two stages"),
        ([(first, {"a": [0, 0]}), STAGES[1]], {}, "1 moments for 2 free parameters in stage1"),
        (STAGES, {"method": "el"}, "cannot be the method of a stage"),
        (STAGES, {"method": ["twostep"]}, "1 estimators for 2 stages"),
        (STAGES, {"cov": gj.Homoskedastic()}, "does not apply"),
        (STAGES, {"se": "efficient"}, "does not apply"),
        ([STAGES[0], (gj.WholeSample(second), {"b": 0})], {}, "all must be"),
    ],
)
def test_bad_stages_are_refused(stages, options, message):
    with pytest.raises(gj.InputError, match=message):
        gj.sequential(stages, DATA, **options)
