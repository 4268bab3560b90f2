"""One table gives one result, whichever library holds it and however it marks a missing value."""

import decimal
import io

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest

import gmmjax as gj
from gmmjax import models
from synthetic import assert_same

N = 90
RNG = np.random.default_rng(0)
ROW = np.arange(N)
# Every number is exact in float32, and the square of x overflows 8-bit integers.
FULL = pd.DataFrame(
    {
        "y": RNG.integers(-99, 99, N) / 4,
        "x": RNG.integers(0, 100, N) * 1.0,
        "region": RNG.choice(["south", "north", "west"], N),
        "size": RNG.integers(1, 3, N) * 1.0,
        "firm": [f"firm {i % 20}" for i in ROW],
    }
)
TABLE = FULL.assign(**{name: FULL[name].mask(5 + j == ROW) for j, name in enumerate(FULL)})
NUMBERS, WORDS = ["y", "x", "size"], ["region", "firm"]
ARROW = pa.Table.from_pandas(TABLE)
FORMULA = "y ~ I(x**2) + region + C(size)"


def fit(data, formula=FORMULA, missing="drop"):
    return models.iv(formula, data, cov=gj.Cluster("firm"), missing=missing)


def least_squares(*levels):
    rows = TABLE.dropna()
    dummies = [rows["region"] == level for level in levels]
    x = np.column_stack([rows["x"] ** 0, rows["x"] ** 2, *dummies, rows["size"] == 2])
    return np.linalg.lstsq(x.astype(float), rows["y"])[0]


@pytest.fixture(scope="module")
def clean():
    result = fit(TABLE.dropna())
    np.testing.assert_allclose(result.estimates, least_squares("south", "west"))
    return result


def arrow_with(change, names):
    return pa.table({n: change(ARROW[n]) if n in names else ARROW[n] for n in ARROW.column_names})


def as_text(marker):
    return TABLE.astype(object).map(lambda value: marker if pd.isna(value) else str(value))


def through_stata(table, labels=None, **options):
    file = io.BytesIO()
    table.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


def csv(marker):
    table = TABLE.assign(**{name: TABLE[name].fillna("") for name in WORDS})
    return io.BytesIO(table.to_csv(index=False, na_rep=marker).encode())


NARROW = TABLE.astype({"y": "float32", "x": "Int8", "size": "Int8"})
DICTIONARY = arrow_with(lambda column: column.dictionary_encode(), WORDS)
NAN = arrow_with(lambda column: column.fill_null(np.nan), NUMBERS)
FORMS = {
    "pandas": lambda: TABLE,
    "objects": lambda: TABLE.astype(object),
    "nullable": lambda: TABLE.convert_dtypes(),
    "narrow": lambda: NARROW,
    "python strings": lambda: TABLE.astype(dict.fromkeys(WORDS, "string[python]")),
    "categorical": lambda: TABLE.astype(dict.fromkeys([*WORDS, "size"], "category")),
    "blank category": lambda: as_text("").astype(dict.fromkeys(WORDS, "category")),
    "arrow-backed": lambda: TABLE.convert_dtypes(dtype_backend="pyarrow"),
    "arrow-backed dictionary": lambda: DICTIONARY.to_pandas(types_mapper=pd.ArrowDtype),
    "arrow-backed nan": lambda: NAN.to_pandas(types_mapper=pd.ArrowDtype),
    "decimals": lambda: TABLE.assign(x=TABLE["x"].map(decimal.Decimal)),
    "blank": lambda: as_text(" \xa0"),
    "dots": lambda: as_text("."),
    "extended dots": lambda: as_text(".b"),
    "lists": lambda: TABLE.to_dict("list"),
    "numpy text": lambda: {name: np.array(x, str) for name, x in as_text("").items()},
    "polars": lambda: pl.from_pandas(TABLE),
    "polars nan": lambda: pl.from_arrow(NAN),
    "polars narrow": lambda: pl.from_pandas(NARROW).lazy(),
    "polars categorical": lambda: pl.from_pandas(TABLE).cast({"region": pl.Categorical}),
    "polars decimal": lambda: pl.from_pandas(TABLE).cast({"x": pl.Decimal(9, 2)}),
    "polars csv": lambda: pl.read_csv(csv("")),
    "arrow": lambda: ARROW,
    "arrow nan": lambda: NAN,
    "arrow dictionary": lambda: DICTIONARY,
    "arrow decimal": lambda: arrow_with(lambda x: x.cast(pa.decimal128(9, 2)), NUMBERS),
    "arrow string": lambda: arrow_with(lambda x: x.cast(pa.string()), WORDS),
    "arrow large string": lambda: arrow_with(lambda x: x.cast(pa.large_string()), WORDS),
    "arrow string view": lambda: arrow_with(lambda x: x.cast(pa.string_view()), WORDS),
    "arrow csv": lambda: pyarrow.csv.read_csv(csv("NA")),
    "polars csv from R": lambda: pl.read_csv(csv("NA")),
    "stata": lambda: through_stata(NARROW),
    "stata markers": lambda: through_stata(NARROW, convert_missing=True),
    "stata labels": lambda: through_stata(NARROW, {"size": {1: "small", 2: "large"}}),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_the_table_changes_nothing(form, clean):
    table = FORMS[form]()
    result = fit(table)
    assert result.diagnostics.dropped == 5
    np.testing.assert_allclose(result.estimates, clean.estimates, rtol=1e-9)
    np.testing.assert_allclose(result.vcov, clean.vcov, rtol=1e-8)
    np.testing.assert_allclose(result.model.predict(table)[10:], clean.model.predict()[5:])
    with pytest.raises(gj.InputError, match=r"'region' is missing .* rows: 7 "):
        fit(table, "I(region == 'west') ~ 1", missing="raise")


ORDER = ["west", "north", "south"]
ORDERED = TABLE.astype({"region": pd.CategoricalDtype(ORDER, ordered=True)})


@pytest.mark.parametrize(
    "table",
    [
        ORDERED,
        through_stata(ORDERED),
        pa.Table.from_pandas(ORDERED),
        pa.Table.from_pandas(ORDERED).to_pandas(types_mapper=pd.ArrowDtype),
        pl.from_pandas(TABLE).cast({"region": pl.Enum([*ORDER, "unused"])}),
    ],
    ids=["pandas", "stata", "arrow", "arrow-backed", "polars"],
)
def test_the_first_of_ordered_categories_is_the_base(table):
    np.testing.assert_allclose(fit(table).estimates, least_squares("north", "south"))


@pytest.mark.parametrize(
    "pattern",
    [
        *(
            "−{}.5",
            "–{}",
            "{}%",
            "{} %",
            "${}",
            "-${}.00",
            "{} €",
            "R$ {}",
            "USD {}",
            "({})",
            "{}-",
        ),
        *("{},5", "1'{}00", "1\u202f{}00", "{}.5 kg", "{}k", "'{}", '="{}"', "{}*", "{}/7"),
    ],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_numbers_written_as_text_never_become_dummies(pattern, dtype):
    column = pd.Series([pattern.format(i) for i in ROW]).astype(dtype)
    with pytest.raises(gj.InputError, match=r"'x' (is not numeric|has a categorical type)"):
        fit(FULL.assign(x=column), "y ~ x")


@pytest.mark.parametrize("filler", ["-", "not asked"])
def test_a_filler_in_most_rows_does_not_make_words_of_numbers(filler):
    with pytest.raises(gj.InputError, match="'x' is not numeric"):
        fit(FULL.assign(x=FULL["x"].astype(str).mask(ROW > 20, filler)), "y ~ x")


def test_a_value_label_on_one_code_does_not_make_dummies_of_the_others():
    table = through_stata(NARROW, {"x": {int(FULL["x"][0]): "refused"}})
    with pytest.raises(gj.InputError, match="convert_categoricals=False"):
        fit(table, "y ~ x")


@pytest.mark.parametrize(
    "levels",
    [
        ["18-24", "25-64", "65+"],
        ["<=50K", ">50K", "NA"],
        ["1st", "2nd", "3rd"],
        ["5 mg", "10 mg", "20 mg"],
        ["2020Q1", "2020Q2", "2020-07"],
        pd.Categorical(["1", "2", "3"]),
    ],
)
def test_words_with_digits_still_make_dummies(levels):
    column = pd.Series(levels)[ROW % 3].reset_index(drop=True)
    means = FULL["y"].groupby(column, observed=True).mean()
    np.testing.assert_allclose(fit(FULL.assign(x=column), "y ~ 0 + x").estimates, means)


def test_c_makes_dummies_of_anything():
    column = pd.Series(["10%", "20%", "5%"])[ROW % 3].to_numpy()
    means = FULL["y"].groupby(column).mean()
    np.testing.assert_allclose(fit(FULL.assign(x=column), "y ~ 0 + C(x)").estimates, means)


def test_words_that_differ_only_in_padding_are_refused():
    with pytest.raises(gj.InputError, match="'region' has both"):
        fit(FULL.assign(region=FULL["region"].mask(ROW == 3, "west ")))


def test_a_blank_time_is_missing():
    table = FULL.assign(year=(ROW // 20).astype(str))
    options = {"unit": "firm", "time": "year", "endogenous": [], "missing": "drop"}
    blank = table.assign(year=table["year"].mask(ROW == 3, ""))
    assert_same(
        models.hausman_taylor("y ~ x", pl.from_pandas(blank), **options),
        models.hausman_taylor("y ~ x", table.drop(index=3), **options),
    )


def aligned(values):
    """A copy at an address that JAX would use in place."""
    values = np.asarray(values)
    buffer = np.empty(values.nbytes + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    copy = buffer[start : start + values.nbytes].view(values.dtype).reshape(values.shape)
    copy[...] = values
    return copy


class Picked(eqx.Module):
    mean: float
    index: np.ndarray


def stacked(d):
    return {name: d[name].reshape(-1, 5) for name in ("y", "x", "g")}


OWNERS = {
    "iv": lambda d: models.iv("y ~ x", d, weights=d["w"], cov=gj.Cluster(d["g"])),
    "system": lambda d: models.system(
        {"a": lambda p, row: row["y"] - p["b"] * row["x"]}, d, instruments="x", start={"b": 0}
    ),
    "distribution": lambda d: models.distribution("normal", d["y"], weights=d["w"]),
    "panel": lambda d: models.dynamic_panel("y ~ L.y + x", stacked(d), iv="x", collapse=True),
    "module": lambda d: gj.fit(lambda p, y: y - p.mean, d["y"], Picked(0.0, d["g"])),
}


@pytest.mark.parametrize("name", OWNERS)
def test_a_result_shares_no_memory_with_the_data(name):
    given = {"y": FULL["y"], "x": FULL["x"], "w": FULL["size"], "g": ROW // 5}
    data = {key: aligned(values) for key, values in given.items()}
    result = OWNERS[name](data)
    before = [np.array(leaf) for leaf in jax.tree.leaves(result)]
    for values in data.values():
        values += 1
    for old, new in zip(before, jax.tree.leaves(result), strict=True):
        np.testing.assert_array_equal(new, old)
