"""Compiling takes time in proportion to the distinct kernels, so their number has a ceiling."""

import pytest

from bench import kernels


@pytest.mark.parametrize(
    ("kind", "ceiling"),
    [
        ("jit", 260),
        pytest.param("grad", 340, marks=pytest.mark.long),
        pytest.param("vmap", 290, marks=pytest.mark.long),
    ],
)
def test_the_kernels_of_a_small_fit(kind, ceiling):
    assert ceiling / 2 < len(kernels.distinct_kernels(kernels.compiled_text(kind))) <= ceiling
