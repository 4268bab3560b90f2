"""Estimation from chosen linear combinations of the moments."""

from typing import Self

import jax.numpy as jnp

from gmmjax._errors import InputError
from gmmjax._estimators import weight_matrices
from gmmjax._estimators.base import register_as_subclass
from gmmjax._estimators.gmm import OneStep, OneWeight
from gmmjax._estimators.plans import Plan
from gmmjax._numerics.arrays import norm, positive_or_one, replace
from gmmjax._problem import Problem
from gmmjax._typing import Matrix


class Selection(OneWeight):
    """Solve A ḡ(θ) = 0 for a selection matrix A with one row for each parameter (Hansen, 1982).

    The covariance is (AG)⁻¹ A S A' (AG)⁻¹' / n, and `j_test` tests the m - k overidentifying
    restrictions.

    Args:
        matrix: A, of shape k × m.

    Example:
        >>> import gmmjax as gj, numpy as np
        >>> data = np.array([[1.0, 4.0], [2.0, 6.0], [0.0, 5.0]])
        >>> second = gj.Selection([[0, 1]])
        >>> print(f"{gj.fit(lambda mean, x: x - mean, data, 0, method=second).params:.3f}")
        5.000
    """

    matrix: Matrix = ()

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.weight, self.identity = matrix, None, False
        self.remake = None

    @property
    def accepts_first_weight(self) -> bool:
        return False

    @property
    def label(self) -> str:
        return "GMM with a selection matrix"

    def describe_weight(self, problem: Problem) -> str:
        return "A'A for the selection matrix A, with its rows scaled to unit length"

    def bind(self, problem: Problem) -> Self:
        matrix = weight_matrices.as_matrix(self.matrix, "The selection matrix")
        shape = (problem.dimension, problem.moments.count)
        if matrix.shape != shape:
            raise InputError(
                f"The selection matrix has shape {matrix.shape}, but it needs {shape}: one row "
                "for each free parameter, and one column for each moment."
            )
        return replace(self, matrix=matrix)

    def plan(self, problem: Problem) -> Plan:
        matrix = jnp.asarray(self.matrix)
        root = matrix / positive_or_one(norm(matrix, axis=1))[:, None]
        return Plan(0, given=root)


register_as_subclass(OneStep, Selection)
