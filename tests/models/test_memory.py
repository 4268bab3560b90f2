"""A formula whose matrices cannot fit in memory is refused before they are built."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax._inputs import tables
from gmmjax._numerics import machine
from gmmjax.models import _formula
from gmmjax.models._formulas import matrices

pytestmark = pytest.mark.long

N = 12_000
RNG, ROWS = np.random.default_rng(0), np.arange(N)
TABLE = pd.DataFrame({"y": RNG.random(N), "x": RNG.random(N), "id": ROWS // 4, "t": ROWS % 4})
TABLE = TABLE.assign(a=ROWS % 59, b=ROWS % 61, name=[f"firm {i}" for i in TABLE["id"]])
PANEL = {"unit": "id", "time": "t"}
MATRIX = {"y": TABLE["y"].to_numpy(), "X": RNG.random((N, 60)), "Z": RNG.random((N, 60))}
models = gj.models

WITH_ABSORB = {
    "regressor": lambda: models.iv("y ~ x + C(id)", TABLE),
    "instrument": lambda: models.iv("y ~ [x ~ C(id)]", TABLE),
    "endogenous": lambda: models.iv("y ~ [C(id) ~ x]", TABLE),
    "outcome": lambda: models.iv("C(id) ~ x", TABLE),
    "text": lambda: models.iv("y ~ name", TABLE),
    "interaction": lambda: models.iv("y ~ C(a)*C(b)", TABLE),
    "slopes": lambda: models.iv("y ~ C(id):x", TABLE, absorb="t"),
    "computed levels": lambda: models.iv("y ~ C(100*a + b, contr.sum)", TABLE),
    "lagged": lambda: models.iv("y ~ C(L.id)", TABLE, **PANEL),
    "exponential": lambda: models.exponential("y ~ C(id)", TABLE),
    "system": lambda: models.system({"one": "y ~ x"}, TABLE, instruments="C(id)"),
    "many equations": lambda: models.system({f"e{j}": "y ~ C(a)" for j in range(30)}, TABLE),
}
WITHOUT_ABSORB = {
    "probit": lambda: models.probit("y ~ C(id)", TABLE),
    "dynamic": lambda: models.dynamic_panel("y ~ L.y + C(id)", TABLE, **PANEL),
    "iv": lambda: models.dynamic_panel("y ~ L.y", TABLE, iv="C(id)", **PANEL),
    "gmm": lambda: models.dynamic_panel("y ~ L.y", TABLE, gmm={"C(id):x": (2, 2)}, **PANEL),
    "hausman": lambda: models.hausman_taylor("y ~ x + C(id)", TABLE, endogenous="x", **PANEL),
    "euler": lambda: models.euler(TABLE, returns="y", growth="x", instruments="C(id)"),
    "discount": lambda: models.discount_factor("C(id)", TABLE, returns="y"),
    "premia": lambda: models.risk_premia("x", TABLE, returns="C(id)"),
    "matrices": lambda: models.iv("y ~ X:Z", MATRIX),
    "traced": lambda: jax.jit(lambda d: models.iv("y ~ X:Z", d).estimates)(MATRIX),
}


def with_memory(size):
    return machine.tracing_for(machine.Target(is_cpu=True, memory=size))


@pytest.mark.parametrize("case", WITH_ABSORB | WITHOUT_ABSORB)
def test_too_many_columns_are_refused_from_the_counts(case):
    call = (WITH_ABSORB | WITHOUT_ABSORB)[case]
    tracemalloc.start()
    try:
        with with_memory(5e8), pytest.raises(gj.InputError, match="GB of memory") as caught:
            call()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert "12,000 rows" in str(caught.value)
    assert ("`absorb`" in str(caught.value)) == (case in WITH_ABSORB)
    assert peak < 3e7  # the matrices would take 3e8 bytes


def test_an_allocation_that_fails_all_the_same_gets_the_same_advice(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(matrices, "_from_table", fail)
    with pytest.raises(gj.InputError, match=r"too little is free.*C\(t\), with 3 .*`absorb`"):
        models.iv("y ~ C(t)", TABLE)


def test_the_remedy_fits_in_the_same_memory():
    with with_memory(5e8):
        assert models.iv("y ~ x", TABLE, absorb="id").converged


def test_predictions_for_too_many_rows_are_refused():
    model = models.iv("y ~ C(t)", TABLE[:40]).model
    with with_memory(1e6), pytest.raises(gj.InputError, match="12,000 rows and 4 columns"):
        model.predict(TABLE)


@pytest.mark.parametrize(
    "text",
    [
        "x + log(y)",
        "0 + C(t) + name",
        "C(t)*name*x",
        "C(t):name + x:name",
        "0 + C(t):C(x > 0.5)",
        "poly(x, 3):name + bs(y, df=5):C(t, Sum)",
        "C(t, levels=[0, 1, 2, 3, 4, 5])",
        "2:x + I(name + 's') + C(`t`):center(x)",
    ],
)
def test_the_counts_are_those_of_the_matrix(text):
    terms = _formula.parse(text, intercept=True)
    variables, missing = matrices.read_variables(tables.read_table(TABLE[:20]), terms, False)
    design = matrices.build(terms, variables, ~missing)
    counts = [size.columns for size in matrices.term_sizes(terms, variables, ~missing)]
    assert counts == [design.belongs_to((term,)).sum() for term in terms]
