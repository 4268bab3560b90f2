"""Moments without variance: exact ones hold, thin ones are left out of the efficient weight."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmmjax as gj

pytestmark = pytest.mark.long

N = 240
CLUSTER = np.arange(N) // 8
LINEAR = gj.Instrumented(lambda b, d: d["y"] - d["x"] @ b, lambda d: d["z"])


def slow(*cases):
    """Each case compiles three programs, so a part of each cross is left to the slow tests."""
    return [pytest.param(*np.atleast_1d(case).tolist(), marks=pytest.mark.slow) for case in cases]


def plain(b, d):
    return d["z"] * (d["y"] - d["x"] @ b)


def sample(seed=0):
    rng = np.random.default_rng(seed)
    z, (w, e, v) = rng.normal(size=(N, 3)), rng.normal(size=(3, N))
    x = 0.6 * z.sum(axis=1) + 0.3 * w + v
    y = 1 + x + 0.5 * w + (0.6 * v + e) * np.sqrt(0.3 + z[:, 0] ** 2)
    return {"y": y, "x": np.c_[np.ones(N), w, x], "z": np.c_[np.ones(N), w, z]}


def with_dummies(data, dummies):
    return data | {"x": np.c_[data["x"], dummies], "z": np.c_[data["z"], dummies]}


def partialled(data, dummies):
    dummies = np.reshape(dummies, (N, -1)) * 1.0
    return {name: a - dummies @ np.linalg.lstsq(dummies, a)[0] for name, a in data.items()}


def fit(data, moments=LINEAR, **options):
    return gj.fit(moments, data, np.zeros(data["x"].shape[1]), **options)


def assert_same(result, expected, rtol=1e-6):
    """On the parameters of `expected`, which come first."""
    k = len(expected.estimates)
    assert_allclose(result.estimates[:k], expected.estimates, rtol=rtol)
    assert_allclose(result.vcov[:k, :k], expected.vcov, rtol=10 * rtol, atol=1e-12)
    assert_allclose(result.j_test.stat, expected.j_test.stat, rtol=10 * rtol)
    assert_allclose(result.j_test.df, expected.j_test.df)


def two_step(data, groups, kept):
    """2SLS on all the instruments, and then efficient GMM on those that are kept."""
    y, x, z = data["y"], data["x"], data["z"]
    first = np.linalg.lstsq(z @ np.linalg.lstsq(z, x)[0], y)[0]
    z = z[:, kept]
    sums = np.eye(groups.max() + 1)[groups].T @ (z * (y - x @ first)[:, None])
    root = np.linalg.inv(np.linalg.cholesky(sums.T @ sums))
    second, (j,), *_ = np.linalg.lstsq(root @ z.T @ x, root @ z.T @ y)
    return first, second, j


@pytest.mark.parametrize(
    ("method", "unit"),
    [
        *[("onestep", "cluster"), ("twostep", "row"), ("twostep", "cluster"), ("cue", "cluster")],
        *[("el", "row"), ("etel", "cluster"), ("liml", "row")],
        *slow(("onestep", "row"), ("iterated", "row"), ("iterated", "cluster"), ("cue", "row")),
        *slow(("el", "cluster"), ("et", "row"), ("et", "cluster"), ("etel", "row")),
    ],
)
def test_own_dummies_are_partialled_out(method, unit):
    labels = np.arange(N) if unit == "row" else CLUSTER
    options = {"method": method, "cov": gj.Robust() if unit == "row" else gj.Cluster(CLUSTER)}
    dummies = np.c_[labels == 7, labels == 20]
    for seed in range(6):
        result = fit(with_dummies(sample(seed), dummies), **options)
        assert_same(result, fit(partialled(sample(seed), dummies), **options))
        assert result.diagnostics.exact.tolist() == [False] * 5 + [True] * 2
        assert np.abs(result.mean_moments[5:]).max() < 1e-9
    assert "hold exactly: z[5], z[6]" in " ".join(result.summary().split())


@pytest.mark.parametrize("method", ["twostep", gj.Diagonal(), *slow("onestep", "cue")])
def test_a_one_row_dummy_removes_its_row_from_a_plain_function(method):
    dummy = np.arange(N) == 7
    for seed in range(4):
        without = {name: values[~dummy] for name, values in sample(seed).items()}
        result = fit(with_dummies(sample(seed), dummy), plain, method=method)
        assert_same(result, fit(without, plain, method=method))


@pytest.mark.parametrize("moments", [LINEAR, *slow(plain)], ids=["instrumented", "plain"])
def test_a_regularised_weight_lets_a_one_row_dummy_hold(moments):
    dummy, method = np.arange(N) == 7, gj.Regularized(0.01)
    result = fit(with_dummies(sample(), dummy), moments, method=method)
    assert_same(result, fit(partialled(sample(), dummy), moments, method=method))


@pytest.mark.parametrize("method", ["twostep", *slow("cue", "el")])
def test_the_rare_category_may_be_the_base_level(method):
    dummy = np.arange(N) == 7
    result = fit(with_dummies(sample(), ~dummy), method=method)
    expected = fit(with_dummies(sample(), dummy), method=method)
    assert_allclose(result.estimates[1:3], expected.estimates[1:3], rtol=1e-7)
    assert_allclose(result.std_errors[1:3], expected.std_errors[1:3], rtol=1e-6)
    assert_allclose(result.j_test.stat, expected.j_test.stat, rtol=1e-6)


@pytest.mark.parametrize("se", ["efficient", "weight", "windmeijer", "misspecification"])
def test_every_form_of_error_partials_the_dummy_out(se):
    dummy, cov = CLUSTER == 7, gj.Cluster(CLUSTER)
    result = gj.with_se(fit(with_dummies(sample(), dummy), cov=cov), se)
    assert_same(result, gj.with_se(fit(partialled(sample(), dummy), cov=cov), se))


@pytest.mark.parametrize("method", ["twostep", *slow("onestep", "cue")])
def test_effects_of_every_cluster_leave_room_for_the_other_moments(method):
    data, effects = sample(), np.eye(30)[CLUSTER]
    data |= {"x": data["x"][:, 1:], "z": data["z"][:, 1:]}
    options = {"method": method, "cov": gj.Cluster(CLUSTER)}
    result = fit(with_dummies(data, effects), **options)
    assert_same(result, fit(partialled(data, effects), **options))


def counts(b, d):
    return d["z"] * (d["y"] - jnp.exp(d["x"] @ b))


@pytest.mark.parametrize("method", ["twostep", *slow("el")])
def test_a_dummy_is_concentrated_out_of_a_nonlinear_model(method):
    # In some of these samples the identity weight alone would send the dummy to minus infinity.
    for seed in range(8):
        data, dummy = sample(seed), np.arange(N) == 7
        data["y"] = 0.1 + np.random.default_rng(seed).poisson(np.exp(0.3 * data["x"][:, 2]))
        without = {name: values[~dummy] for name, values in data.items()}
        result = fit(with_dummies(data, dummy), counts, method=method)
        assert_same(result, fit(without, counts, method=method))


@pytest.mark.parametrize("method", ["twostep", *slow("iterated", "cue", "et")])
def test_a_moment_may_define_a_parameter_from_the_others(method):
    def with_ratio(b, d):
        return jnp.append(plain(b[:3], d), b[3] - b[1] / b[2])

    expected = fit(sample(), plain, method=method)
    result = gj.fit(with_ratio, sample(), np.ones(4), method=method)
    ratio = gj.delta_method(expected, lambda b: b[1] / b[2])
    assert_same(result, expected)
    assert_allclose(result.estimates[3], ratio.estimates[0], rtol=1e-6)
    assert_allclose(result.std_errors[3], ratio.std_errors[0], rtol=1e-5)


@pytest.mark.parametrize("method", ["cue", *slow("twostep")])
def test_a_restriction_written_as_a_moment_is_a_constraint(method):
    def restriction(b):
        return b[1] + b[2] - 1.5

    result = fit(sample(), lambda b, d: jnp.append(plain(b, d), restriction(b)), method=method)
    expected = fit(sample(), plain, method=method, constraint=restriction)
    assert_same(result, expected, rtol=1e-4)


def test_a_batch_mixes_samples_with_and_without_a_lone_dummy():
    batch = [with_dummies(sample(), np.arange(N) < size) for size in (1, 40)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *batch)
    results = jax.jit(jax.vmap(lambda data: fit(data, plain)))(stacked)
    assert results.converged.all()
    for i, data in enumerate(batch):
        assert_same(jax.tree.map(lambda leaf, i=i: leaf[i], results), fit(data, plain), 1e-9)


def test_the_derivative_of_a_fit_with_a_dummy_is_that_without_its_row():
    data, dummy = sample(), np.arange(N) == 7

    def slope(y, data):
        return fit(data | {"y": y}).estimates[2]

    without = {name: values[~dummy] for name, values in data.items()}
    gradient = jax.grad(slope)(data["y"], with_dummies(data, dummy))
    assert_allclose(gradient[~dummy], jax.grad(slope)(without["y"], without), atol=1e-10)
    assert abs(gradient[7]) < 1e-10


def thin_sample(seed=0):
    """Three more instruments, which are zero outside two clusters."""
    data = sample(seed)
    rare = np.random.default_rng(seed).normal(size=(N, 3)) * (CLUSTER < 2)[:, None]
    return data | {"z": np.c_[data["z"][:, :2], rare, data["z"][:, 2:]]}


def test_thin_moments_are_in_the_first_step_alone():
    for seed in range(6):
        data = thin_sample(seed)
        first, second, j = two_step(data, CLUSTER, [0, 1, 5, 6, 7])
        with pytest.warns(gj.GMMWarning, match=r"too few clusters.*z\[2\], z\[3\], z\[4\]\."):
            result = fit(data, cov=gj.Cluster(CLUSTER))
            one_step = fit(data, cov=gj.Cluster(CLUSTER), method="onestep")
        assert_allclose(result.first_step, first)
        assert_allclose(one_step.estimates, first)
        assert_allclose(result.estimates, second)
        assert_allclose([result.j_test.stat, one_step.j_test.stat], j)
        assert result.j_test.df == 2 and not result.diagnostics.redundant.any()


@pytest.mark.parametrize("method", ["cue", *slow("iterated", "el")])
def test_thin_moments_play_no_part_in_methods_without_a_first_step(method):
    options = {"method": method, "cov": gj.Cluster(CLUSTER)}
    with pytest.warns(gj.GMMWarning, match="too few clusters"):
        result = fit(thin_sample(), **options)
    assert_same(result, fit(sample(), **options))


def test_the_thin_moment_that_stays_is_the_one_that_best_determines_its_parameter():
    data, dummy = thin_sample(), CLUSTER < 2
    data = with_dummies(data, dummy)
    reversed_data = data | {"z": data["z"][:, ::-1]}
    with pytest.warns(gj.GMMWarning, match="too few clusters"):
        result, other = (fit(one, cov=gj.Cluster(CLUSTER)) for one in (data, reversed_data))
    assert np.flatnonzero(result.diagnostics.thin).tolist() == [2, 3, 4]
    assert_same(result, other)


def test_a_rare_instrument_stays_while_its_variance_can_be_estimated():
    data = sample()
    data["z"] = np.c_[data["z"], np.arange(N) == 7]
    _, second, j = two_step(data, np.arange(N), slice(None))
    result = fit(data)
    assert_allclose(result.estimates, second)
    assert_allclose(result.j_test.stat, j)
    with pytest.warns(gj.GMMWarning, match=r"too few observations.*z\[5\]"):
        assert_same(fit(data, method="el"), fit(sample(), method="el"))


def test_iterating_does_not_take_a_collapsed_variance_for_information():
    data, expected = sample(), fit(sample(), method="iterated")
    # A residual this small draws the iterations to zero, and the row's variance with it.
    row = np.argmin(np.abs(data["y"] - data["x"] @ expected.estimates))
    data["z"] = np.c_[data["z"], np.arange(N) == row]
    with pytest.warns(gj.GMMWarning, match="too few observations"):
        assert_same(fit(data, method="iterated"), expected)


def test_a_variance_that_is_zero_by_chance_is_no_information():
    x = np.array([1.0, 2.0, 3.0, 4.0, 5.0, 3.0])
    data = {"x": x, "last": np.arange(6) == 5}
    with pytest.warns(gj.GMMWarning, match="too few observations"):
        result = gj.fit(lambda mean, d: (d["x"] - mean) * jnp.array([1, d["last"]]), data, 0.0)
    assert_allclose(result.std_errors, x.std() / np.sqrt(6))


def test_a_moment_that_repeats_others_with_changing_coefficients_is_not_exact():
    def moments(b, d):
        own = plain(b, d)
        return jnp.append(own, own[3] + b[2] * own[4])

    with pytest.warns(gj.GMMWarning, match=r"g\[5\]"):
        result = fit(sample(), moments, method="iterated")
    assert_same(result, fit(sample(), plain, method="iterated"))


def test_more_moments_than_clusters_are_still_refused():
    with pytest.raises(gj.InputError, match="5 moments but only 4 clusters"):
        fit(sample(), cov=gj.Cluster(CLUSTER % 4))
    assert np.isnan(fit(sample(), cov=gj.Cluster(CLUSTER % 4), method="onestep").j_test.stat)


def test_a_flat_criterion_is_refused():
    with pytest.raises(gj.IdentificationError, match=r"flat.*5 moments for 5 clusters"):
        fit(sample(), cov=gj.Cluster(CLUSTER % 5), method="cue")


def test_a_clustered_variance_of_zero_is_named():
    x = np.random.default_rng(0).normal(size=N)
    data = {"y": x, "x": np.eye(2)[CLUSTER % 2], "z": np.eye(2)[CLUSTER % 2]}
    with pytest.warns(gj.GMMWarning, match=r"clustered variance of theta\[0\], theta\[1\] is zero"):
        result = fit(data, cov=gj.Cluster(CLUSTER % 2))
    assert_allclose(result.estimates, [x[j == CLUSTER % 2].mean() for j in (0, 1)])


@pytest.mark.parametrize("extra", [0, 2])
def test_separation_is_refused_and_named(extra):
    rng = np.random.default_rng(0)
    w = rng.normal(size=N)
    y = rng.poisson(np.exp(0.3 * w))
    x = np.c_[np.ones(N), w, (y == 0) & (np.arange(N) % 10 == 0)]
    data = {"y": y, "x": x, "z": np.c_[x, rng.normal(size=(N, extra))]}
    moments = gj.Instrumented(lambda b, d: d["y"] - jnp.exp(d["x"] @ b), lambda d: d["z"])
    with pytest.raises(gj.GMMError, match=r"No estimate of theta\[2\].*separation"):
        fit(data, moments)
