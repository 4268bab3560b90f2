import numpy as np

import gmmjax as gj
from synthetic import sample

DATA = sample()
Z, Y = DATA["z"], DATA["y"]
X = np.column_stack([np.ones(len(Y)), DATA["x"]])


def update(theta):
    """Linear GMM with the weight estimated at θ, and its usual covariance."""
    g = Z * (Y - X @ theta)[:, None]
    pull = np.linalg.solve(g.T @ g, Z.T @ X).T
    vcov = np.linalg.inv(pull @ Z.T @ X)
    return vcov @ pull @ Z.T @ Y, vcov


def test_windmeijer_after_iteration_sums_the_effects_of_every_update():
    moments = gj.Instrumented(lambda b, d: d["y"] - b[0] - b[1] * d["x"], lambda d: d["z"])
    result = gj.fit(moments, DATA, [0, 0], method="iterated", se="windmeijer")
    theta = np.asarray(result.estimates)
    effect = np.transpose([update(theta + h)[0] - update(theta - h)[0] for h in 1e-5 * np.eye(2)])
    total = np.linalg.inv(np.eye(2) - effect / 2e-5)
    np.testing.assert_allclose(result.vcov, total @ update(theta)[1] @ total.T, rtol=1e-6)
