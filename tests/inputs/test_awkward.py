"""Awkward input gives the result of clean input, or an error that names the column and the cause.

Almost every fit here has the same shapes, and so runs the same compiled program.
"""

import datetime
import decimal
import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.io.stata import StataMissingValue

import gmmjax as gj
from synthetic import assert_same

N = 60
RNG = np.random.default_rng(0)
# Every value is exact in float32, and the square of x overflows 8-bit integers.
X, D = RNG.integers(0, 120, N), RNG.integers(0, 2, N)
CLEAN = {"y": X / 8 + D + RNG.integers(-40, 40, N) / 4, "x": X * 1.0, "d": D * 1.0}
TABLE = pd.DataFrame(CLEAN)
FIRMS, COUNTS = np.arange(N) // 4, RNG.integers(1, 4, N)
GAPS = np.isin(np.arange(N), [3, 17])


def fit(data, names=("y", "x", "d"), **options):
    def moments(p, row):
        y, x, d = (row[name] for name in names)
        return (y - p["a"] - p["b"] * x) * jnp.array([1, x, x * x, -d])

    return gj.fit(moments, data, {"a": 0, "b": 0}, **options)


def refused(message, data=TABLE, **options):
    with pytest.raises(gj.InputError, match=message):
        fit(data, **options)


def each(name, **cases):
    return pytest.mark.parametrize(name, cases.values(), ids=cases)


def holes(values, filler=None):
    return [filler if gap else value for value, gap in zip(values.tolist(), GAPS, strict=True)]


@pytest.fixture(scope="module")
def clean():
    return fit(CLEAN)


@pytest.fixture(scope="module")
def complete():
    return fit(TABLE[~GAPS])


@pytest.fixture(scope="module")
def clustered():
    return fit(CLEAN, cov=gj.Cluster(FIRMS))


UNUSED = {
    "text": ["1,5", "."] * (N // 2),
    "date": [datetime.date(2000, 1, 1)] * N,
    "empty": [None] * N,
    "infinite": [np.inf] * N,
}


@each(
    "data",
    pandas=TABLE,
    nullable=TABLE.convert_dtypes(),
    arrow_backed=TABLE.convert_dtypes(dtype_backend="pyarrow"),
    objects=TABLE.astype(object),
    float32=TABLE.astype("float32"),
    polars=pl.DataFrame(CLEAN),
    lazy_polars=pl.LazyFrame(CLEAN),
    arrow=pa.table(CLEAN),
    arrow_batch=pa.record_batch(CLEAN),
    arrow_chunks=pa.concat_tables([pa.table(CLEAN)[:7], pa.table(CLEAN)[7:]]),
    series=dict(TABLE.items()),
    lists=TABLE.to_dict("list"),
    structured=TABLE.to_records(index=False),
    masked_structured=np.ma.array(np.asarray(TABLE.to_records(index=False))),
    unsorted_index=TABLE.set_axis(RNG.permutation(N)),
    shuffled=TABLE.sample(frac=1, random_state=0),
    repeated_index=TABLE.set_axis(FIRMS),
    two_level_index=TABLE.set_index([FIRMS, COUNTS]),
    unused_in_pandas=TABLE.assign(**UNUSED, stamp=pd.Timestamp(2000, 1, 1, tz="UTC")),
    unused_in_polars=pl.DataFrame(CLEAN | UNUSED | {"nested": [[1, 2]] * N}),
    unused_in_arrow=pa.table(CLEAN | UNUSED | {"nested": [[1, 2]] * N}),
    unused_in_a_dict=CLEAN | UNUSED,
    unused_duplicates=pd.concat([TABLE, TABLE[["x", "d"]].set_axis(["w", "w"], axis=1)], axis=1),
)
def test_tables(data, clean):
    assert_same(fit(data), clean)


@each(
    "x",
    int8=X.astype("int8"),
    uint8=X.astype("uint8"),
    uint32=X.astype("uint32"),
    uint64=X.astype("uint64"),
    float16=X.astype("float16"),
    big_endian=X.astype(">f8"),
    jax_int8=jnp.asarray(X, "int8"),
    nullable=pd.Series(X, dtype="Int8"),
    pandas_array=pd.array(X, dtype="Int8"),
    categorical=pd.Series(pd.Categorical(X, categories=np.unique(X)[::-1])),
    sparse=pd.Series(pd.arrays.SparseArray(X)),
    index=pd.Index(X),
    polars_int8=pl.Series(X, dtype=pl.Int8),
    polars_decimal=pl.Series(X).cast(pl.Decimal(10, 2)),
    polars_categories=pl.Series(X).cast(str).cast(pl.Categorical),
    arrow_int8=pa.array(X, pa.int8()),
    arrow_dictionary=pa.array(X).dictionary_encode(),
    decimals=[decimal.Decimal(int(x)) for x in X],
    masked=np.ma.array(X),
    text=pd.Series([f" {x}.0" for x in X]),
    unbreakable_spaces=pd.Series([f"\xa0{x}\xa0" for x in X]),
    exponents=np.array([f"+{x}0E-1" for x in X]),
)
def test_numeric_columns(x, clean):
    assert_same(fit(CLEAN | {"x": x}), clean)


@each(
    "d",
    numpy=D == 1,
    python=(D == 1).tolist(),
    nullable=pd.Series(D == 1, dtype="boolean"),
    categorical=pd.Series(D == 1, dtype="category"),
    polars=pl.Series(D == 1),
    arrow=pa.array(D == 1),
)
def test_boolean_columns(d, clean):
    assert_same(fit(CLEAN | {"d": d}), clean)


@each(
    "x",
    none=holes(X),
    nullable=pd.Series(holes(X), dtype="Int8"),
    pandas_array=pd.array(holes(X), dtype="Float64"),
    not_available=pd.Series(holes(X, pd.NA), dtype=object),
    categorical=pd.Series(holes(X), dtype="category"),
    text=pd.Series(holes(X.astype(str))),
    blank=holes(X.astype(str), " "),
    stata_text=pl.Series(holes(X.astype(str), ".a")),
    stata_object=holes(X, StataMissingValue(101)),
    r_text=pa.array(holes(X.astype(str), "NA")),
    decimal_nan=holes(X, decimal.Decimal("NaN")),
    arrow_nan=pd.Series(pd.arrays.ArrowExtensionArray(pa.array(holes(1.0 * X, np.nan)))),
    masked=np.ma.array(np.where(GAPS, -999, X), mask=GAPS),
    polars=pl.Series(holes(X)),
    arrow=pa.array(holes(X)),
)
def test_missing_values(x, complete):
    refused("'x' is missing .* rows: 3, 17", CLEAN | {"x": x})
    assert_same(fit(CLEAN | {"x": x}, missing="drop"), complete)


@pytest.mark.parametrize(
    "names", [(0, 1, 2), ("löhne", "学历", "Δ d"), (("y", 1), ("x", 1), 2.5), ("y", 0, "0")]
)
def test_column_names(names, clean):
    assert_same(fit(TABLE.set_axis(list(names), axis=1), names), clean)


def test_a_used_column_with_a_repeated_name():
    twice = pd.concat([TABLE, TABLE["x"] + 1], axis=1)
    refused("more than one column named 'x'", twice)
    refused("more than one column named 'x'", pa.table([*CLEAN.values(), X], list("yxdx")))
    refused("more than one column named 'x'", twice, names="ydd", weights="x")


@pytest.mark.parametrize("text", ["1,5", "..", "1 000", "1_000", "5%", "$5", "−1", "inf", "٣"])
@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_text_that_is_not_plainly_a_number(text, table):
    data = table(CLEAN | {"x": holes(X.astype(str), text)})
    refused("'x' is not numeric: rows 3, 17 hold .*read_csv", data, missing="drop")


@each(
    "x",
    categories=pd.Series(["low", "high"] * (N // 2), dtype="category"),
    dates=pd.Series(pd.date_range("2000", periods=N)),
    durations=pd.Series(pd.to_timedelta(X, unit="D")),
    numpy_dates=X.astype("datetime64[ns]"),
    masked_dates=np.ma.array(X.astype("datetime64[ns]"), mask=GAPS),
    polars_dates=pl.Series(X).cast(pl.Date),
    lists=pd.Series([[1, 2]] * N),
    complex_objects=holes(X, np.complex64(1j)),
)
def test_columns_that_are_not_real_numbers(x):
    refused("'x' is not numeric", CLEAN | {"x": x}, missing="drop")


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
def test_complex_columns(array):
    refused("'x' is complex", CLEAN | {"x": array(X + 1j)})


def test_the_advice_on_decimal_commas_works(complete):
    text = TABLE.assign(x=holes(X, ".")).to_csv(sep=";", decimal=",", index=False)
    refused("'y' is not numeric", pd.read_csv(io.StringIO(text), sep=";"))
    table = pd.read_csv(io.StringIO(text), sep=";", decimal=",", na_values=".")
    assert_same(fit(table, missing="drop"), complete)


def test_series_in_another_order_are_not_matched_by_position():
    backwards = pd.Series(COUNTS)[::-1]
    refused("'x' has a different index", dict(TABLE.items()) | {"x": TABLE["x"][::-1]})
    refused("weights has a different index", weights=backwards)
    refused("cluster labels has a different index", cov=gj.Cluster(backwards))
    mixed = CLEAN | {"d": TABLE["d"]}
    refused("weights has a different index from column 'd'", mixed, weights=backwards)


@each(
    "ids",
    strings=[f"firm {i}" for i in FIRMS],
    leading_zeros=pd.Series(["0" * i + "1" for i in FIRMS]),
    negative=FIRMS - 7,
    fractions=FIRMS / 100,
    beyond_float64=2**62 + FIRMS,
    beyond_int64=[2**63 - 7 + int(i) for i in FIRMS],
    beyond_uint64=[10**30 + int(i) for i in FIRMS],
    nullable=pd.Series(2**62 + FIRMS, dtype="Int64"),
    unused_categories=pd.Series(pd.Categorical(FIRMS, categories=range(100))),
    dates=pd.Series(pd.to_datetime(FIRMS, unit="D")),
    pairs=pd.Series([divmod(i, 4) for i in FIRMS]),
    polars=pl.Series(2**62 + FIRMS),
    arrow=pa.array(FIRMS.astype(str)),
)
def test_cluster_ids(ids, clustered):
    assert_same(fit(CLEAN, cov=gj.Cluster(ids)), clustered)
    assert_same(fit(CLEAN | {"firm": ids}, cov=gj.Cluster("firm")), clustered)


@each(
    "ids",
    nan=np.where(GAPS, np.nan, FIRMS),
    strings=pd.Series(holes(FIRMS.astype(str))),
    blank=pd.Series(holes(FIRMS.astype(str), " ")),
    stata=holes(FIRMS.astype(str), "."),
    extended_stata=holes(FIRMS.astype(str), ".z"),
    stata_object=holes(FIRMS, StataMissingValue(102)),
    huge=pd.Series(holes(2**62 + FIRMS), dtype="Int64"),
    huge_in_a_pandas_array=pd.array(holes(2**62 + FIRMS), dtype="Int64"),
    huge_with_nan=holes(2**62 + FIRMS, np.nan),
    polars=pl.Series(holes(2**62 + FIRMS)),
    masked=np.ma.array(FIRMS, mask=GAPS),
)
def test_missing_cluster_ids(ids):
    data, cov = CLEAN | {"firm": ids}, gj.Cluster("firm")
    refused("'firm' is missing .* rows: 3, 17", data, cov=cov)
    assert_same(fit(data, cov=cov, missing="drop"), fit(TABLE[~GAPS], cov=gj.Cluster(FIRMS[~GAPS])))


def test_cluster_ids_that_may_have_run_together_or_apart():
    cov = gj.Cluster("firm")
    refused("'firm' .* too large for float64", CLEAN | {"firm": 2.0**56 + 8 * FIRMS}, cov=cov)
    refused(
        "'firm' .* too large for float32", TABLE.assign(firm=np.float32(2**24 + FIRMS)), cov=cov
    )
    refused("'firm' has both 0 and '0'", CLEAN | {"firm": holes(FIRMS, "0")}, cov=cov)
    refused(
        "'firm' has both '0' and '0 '", CLEAN | {"firm": holes(FIRMS.astype(str), "0 ")}, cov=cov
    )


@pytest.mark.parametrize("twin", ["Cafe\u0301 Noir", "Caf\xe9\xa0Noir"])
def test_cluster_ids_that_only_look_the_same(twin):
    refused("has both", cov=gj.Cluster(["Caf\xe9 Noir", twin, *map(str, FIRMS[2:])]))


def test_one_cluster_is_left_after_dropping():
    ids = np.where(FIRMS < 5, "a", None)
    refused("single cluster", cov=gj.Cluster(ids), missing="drop")


def test_zero_weights_leave_rows_out(complete):
    assert_same(fit(TABLE.assign(w=~GAPS), weights="w"), complete)
    assert_same(fit(TABLE.assign(w=holes(np.ones(N))), weights="w", missing="drop"), complete)
    assert_same(fit(TABLE.assign(x=np.where(GAPS, 1e200, X)), weights=1 - GAPS), complete)


@each(
    "weights",
    int8=(40 * COUNTS).astype("int8"),
    list=(40 * COUNTS).tolist(),
    nullable=pd.Series(40 * COUNTS, dtype="UInt8"),
    polars=pl.Series(40 * COUNTS),
)
def test_weights_of_any_type(weights):
    assert_same(fit(TABLE, weights=weights), fit(TABLE, weights=40.0 * COUNTS))


def test_misspelt_names_get_the_nearest():
    data = TABLE.assign(firm=FIRMS, count=COUNTS)
    refused("Did you mean 'firm'", data, cov=gj.Cluster("Firm"))
    refused("Did you mean 'count'", data, weights="counts")
    refused("Did you mean 'x '", TABLE.rename(columns={"x": "x "}))
    refused("Did you mean 'b'", bounds={"B": (-1, 1)})
    refused("Did you mean 'windmeijer'", se="windmeier")
    with pytest.raises(gj.InputError, match="Did you mean 'beta'"):
        gj.fit(lambda p, d: d["y"] - p["betta"], TABLE, {"beta": 0})
    with pytest.raises(gj.InputError, match="Did you mean 'count'"):
        gj.fit(gj.Instrumented(lambda b, d: d["y"] - b, ["1", "cuont"]), data, 0)


def test_the_choices_are_the_keys_as_they_were_written():
    start = {"C(g)[T.1]": 0, "demand": {"np.log(p)": 0}}
    with pytest.raises(gj.InputError) as caught:
        gj.fit(lambda p, d: d["y"] - p["C(g)[T.2]"], TABLE, start)
    assert str(caught.value).endswith("'C(g)[T.1]', 'demand', 'np.log(p)'.")


def test_an_index_column_does_not_make_the_others_overflow():
    """A column that is used as an index stays an integer, and so do the other integers."""

    def moments(b, d):
        return (d["x"] * d["x"] - b[d["d"]]) * jnp.array([1 - d["d"], d["d"]])

    result = gj.fit(moments, {"x": X.astype("int8"), "d": D.astype("uint8")}, [0, 0])
    np.testing.assert_allclose(result.params, [np.mean(X[d == D] ** 2) for d in (0, 1)])


def test_a_file_name_is_not_data():
    refused("not the name 'wages.csv'.*read_csv", "wages.csv")
