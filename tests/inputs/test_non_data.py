"""Things that stand in for data are fitted, or refused with advice that fits them."""

import io
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from scipy import sparse

import gmmjax as gj

Y = np.random.default_rng(0).normal(size=60)
TABLE = pd.DataFrame({"y": Y, "g": np.arange(60) // 20})
ARROW = pa.table(TABLE)
CSV = TABLE.to_csv(index=False)
HALVES = [TABLE[:30], TABLE[30:]]

CALLS = {
    "fit": lambda data: gj.fit(lambda mean, d: d["y"] - mean, data, 0.0),
    "iv": lambda data: gj.models.iv("y ~ 1", data),
    "distribution": lambda data: gj.models.distribution("normal", data, column="y"),
}
NOT_DATA = {
    "generator": (lambda: (part for part in HALVES), "join the chunks"),
    "iterator of rows": (lambda: TABLE.itertuples(), "pandas.DataFrame"),
    "pandas reader": (lambda: pd.read_csv(io.StringIO(CSV), chunksize=20), "join.*chunksize"),
    "arrow reader": (lambda: ARROW.to_reader(20), "read_all"),
    "arrow data set": (lambda: pyarrow.dataset.dataset(ARROW), "to_table"),
    "delayed": (lambda: dask.delayed(TABLE), "compute"),
    "equal chunks": (lambda: HALVES, "join the chunks"),
    "unequal chunks": (lambda: [TABLE[:20], TABLE[20:]], "join the chunks"),
    "chunks with text": (lambda: [part.assign(s="a") for part in HALVES], "join the chunks"),
    "tuple of chunks": (lambda: tuple(map(pl.from_pandas, HALVES)), "join the chunks"),
    "arrow batches": (lambda: ARROW.to_batches(20), "join the chunks"),
    "dicts of arrays": (lambda: [{"y": Y[:30]}, {"y": Y[30:]}], "join the chunks"),
    "dict of chunks": (lambda: dict(enumerate(HALVES)), "join the chunks"),
    "records": (lambda: TABLE.to_dict("records"), "sequence of rows.*pandas.DataFrame"),
    "grouped": (lambda: TABLE.groupby("g"), "grouped table"),
    "path": (lambda: Path("wages.csv"), "not the name.*read_csv"),
    "file names": (lambda: ["a.csv", "b.csv"], "file names.*join"),
    "open file": (lambda: io.StringIO(CSV), "open file.*read_csv"),
    "function": (lambda: lambda: TABLE, "call it"),
    "none": (lambda: None, "is None"),
    "set": (lambda: set(Y), "no order"),
    "sparse": (lambda: sparse.csr_array(np.eye(3)), "toarray"),
    "object": (object, "type object. Pass a pandas"),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("kind", NOT_DATA)
def test_the_advice_fits_what_was_passed(kind, call):
    make, advice = NOT_DATA[kind]
    with pytest.raises(gj.InputError, match=advice) as caught:
        CALLS[call](make())
    assert "constants" not in str(caught.value)


@pytest.mark.parametrize(
    ("column", "advice"),
    [
        (iter(Y), "one at a time"),
        (da.from_array(Y)[da.from_array(Y) > 0], "compute"),
        ("y.npy", "name of a file"),
        (1.0, "close over constants"),
    ],
)
def test_the_advice_fits_one_column(column, advice):
    with pytest.raises(gj.InputError, match=f"Column 'y'.*{advice}"):
        CALLS["fit"]({"y": column})


def test_weights_and_values_without_a_table_get_the_same_advice():
    with pytest.raises(gj.InputError, match=r"weights.*one at a time"):
        gj.fit(lambda mean, y: y - mean, Y, 0.0, weights=iter(Y))
    with pytest.raises(gj.InputError, match="one at a time"):
        gj.models.distribution("normal", iter(Y))


@pytest.mark.parametrize("lazy", [dd.from_pandas(TABLE, 3), pl.LazyFrame(TABLE)])
def test_lazy_frames_are_collected(lazy):
    assert CALLS["fit"](lazy).params == pytest.approx(Y.mean())


@pytest.mark.parametrize("container", [list, tuple])
def test_tables_with_the_same_columns_can_still_be_paired_by_row(container):
    def moments(gap, pair):
        before, after = jax.tree.map(lambda row: row[0], pair)
        return after - before - gap + 0 * pair[0][0]

    pair = container(part.reset_index(drop=True) for part in HALVES)
    assert gj.fit(moments, pair, 0.0).params == pytest.approx(Y[30:].mean() - Y[:30].mean())


@pytest.mark.parametrize("container", [list, tuple])
def test_tables_with_the_same_columns_keep_their_pytree_structure(container):
    def moments(means, pair):
        return jax.tree.map(lambda mean, y: y - mean, means, pair)

    pair = container([{"y": Y[:30]}, {"y": Y[30:]}])
    result = gj.fit(moments, pair, container([{"y": 0.0}, {"y": 0.0}]))
    np.testing.assert_allclose(result.estimates, [Y[:30].mean(), Y[30:].mean()])
