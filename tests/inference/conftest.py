"""Fits that several files share, since compiling them is most of the cost."""

from types import SimpleNamespace

import numpy as np
import pytest

import cases
import gmmjax as gj


@pytest.fixture(scope="session")
def mroz():
    return gj.fit(*cases.mroz())


@pytest.fixture(scope="session")
def mroz_el():
    return gj.fit(*cases.mroz(), method="el")


@pytest.fixture(scope="session")
def arrays():
    """The same model for NumPy."""
    table, shared = cases.mroz().data, ["const", "exper", "expersq"]
    return SimpleNamespace(
        y=table["lwage"].to_numpy(),
        x=table[[*shared, "educ"]].to_numpy(float),
        z=table[[*shared, "motheduc", "fatheduc", "huseduc"]].to_numpy(float),
        n=len(table),
    )


@pytest.fixture(scope="session")
def fit_mean():
    """Fit the mean of a series."""
    return lambda x, **options: gj.fit(lambda mean, x: x - mean, np.asarray(x), 0.0, **options)
