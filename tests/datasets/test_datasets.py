import subprocess
import sys
from importlib import resources

import pytest

from gmmjax import datasets

ROWS = {"hall": 467, "mroz": 753, "card": 3010, "empluk": 1031, "dahlberg": 2385, "french": 819}


def test_every_shipped_file_is_tested():
    files = (resources.files("gmmjax.datasets") / "data").iterdir()
    assert {file.name for file in files} == {f"{name}.csv" for name in ROWS}


@pytest.mark.parametrize("name", ROWS)
def test_table_is_whole_and_numeric(name):
    table = datasets.load(name)
    assert len(table) == ROWS[name]
    assert set(table.select_dtypes(exclude="number")) <= {"month"}
    assert list(table.columns[table.isna().any()]) == (["lwage"] if name == "mroz" else [])


def test_mroz_wage_is_missing_only_for_those_who_do_not_work():
    mroz = datasets.load("mroz")
    assert (mroz["lwage"].isna() == (mroz["inlf"] == 0)).all()


@pytest.mark.parametrize("name", ROWS)
def test_description_lists_the_columns_and_the_source(name):
    _, columns, source = datasets.describe(name).split("\n\n")
    assert [line.split()[0] for line in columns.splitlines()[1:]] == list(datasets.load(name))
    assert [line.split()[0] for line in source.splitlines()[:3]] == ["Origin:", "Credit:", "Terms:"]


def test_changing_a_table_does_not_change_the_next():
    table = datasets.load("hall")
    table["ewr"] = 0.0
    assert (datasets.load("hall")["ewr"] > 0).all()


def test_letter_case_does_not_matter():
    assert datasets.load("EmplUK").equals(datasets.load("empluk"))


@pytest.mark.parametrize("function", [datasets.load, datasets.describe])
def test_misspelt_name_suggests_the_nearest(function):
    with pytest.raises(ValueError, match=r"'morz'\. Did you mean 'mroz'\?"):
        function("morz")


@pytest.mark.parametrize("name", ["xyz", "", None])
def test_unknown_name_lists_the_valid_ones(name):
    with pytest.raises(ValueError, match="'hall', 'mroz', 'card', 'empluk', 'dahlberg', 'french'"):
        datasets.load(name)


def test_pandas_is_not_imported_until_a_table_is_loaded():
    code = "import sys, gmmjax.datasets as d; d.describe('hall'); print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
