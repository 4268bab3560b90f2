import io
import locale
import sys

import pytest

import gmmjax as gj
from synthetic import INSTRUMENTED, START, sample

pytestmark = pytest.mark.long


def shown():
    mroz = gj.datasets.load("mroz").dropna().rename(columns={"exper": "β"})
    formula = "lwage ~ 1 + β + [educ ~ motheduc + fatheduc]"
    result = gj.fit(INSTRUMENTED, sample(), START, method=gj.CressieRead(2.0))
    models = [gj.models.iv(formula, mroz, method=method) for method in ("twostep", "liml")]
    return [result, *models, gj.table(models), gj.wald_test(models[0], {"β": 0})]


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_everything_prints_in_a_legacy_encoding(encoding, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    print(*shown(), sep="\n", flush=True)
    text = sys.stdout.buffer.getvalue().decode(encoding)
    assert "gamma = 2" in text and "^-1" in text and "kappa" in text
    assert text.count("\\u03b2") >= 4


def test_a_summary_suits_a_new_file_and_keeps_the_users_names(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "utf-8"))
    monkeypatch.setattr(locale, "getpreferredencoding", lambda do_setlocale=True: "cp1252")
    result, model, *_ = shown()
    assert b"gamma = 2" in result.summary().encode("cp1252")
    assert "γ = 2" in result.summary().html and "β" in model.summary()
