"""Rules of the code base that no linter knows."""

import ast
import re
from pathlib import Path

import pytest

import gmmjax as gj
from gmmjax._numerics.arrays import replace

PACKAGE = Path(gj.__file__).parent
SOURCES = {path.relative_to(PACKAGE): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}


def nodes(kind):
    for path, text in SOURCES.items():
        yield from ((path, node) for node in ast.walk(ast.parse(text)) if isinstance(node, kind))


def descendants(cls):
    return {cls}.union(*map(descendants, cls.__subclasses__()))


def test_any_appears_at_most_20_times_in_1000_lines():
    text = "".join(SOURCES.values())
    assert len(re.findall(r"\bAny\b", text)) <= 0.020 * text.count("\n")


@pytest.mark.parametrize("base", [gj.Method, gj.Covariance])
def test_the_bases_stay_small(base):
    assert len([name for name in vars(base) if not name.startswith("_")]) <= 14


def test_covariances_and_methods_are_asked_for_interfaces_and_not_for_their_class():
    """`Tilting` is the interface of the EL family."""
    classes = descendants(gj.Covariance) | descendants(gj.Method)
    variants = {cls.__name__ for cls in classes if not cls.__abstractmethods__} - {"Tilting"}
    sniffed = [
        f"{path}:{call.lineno}"
        for path, call in nodes(ast.Call)
        if path.parts[0] != "_covariance"
        and ast.unparse(call.func) == "isinstance"
        and variants & set(re.findall(r"\w+", ast.unparse(call.args[1])))
    ]
    assert sniffed == []


def test_replace_refuses_a_field_that_does_not_exist():
    assert replace(gj.Robust(), center=True).center
    with pytest.raises(TypeError, match="Robust has no field centre"):
        replace(gj.Robust(), centre=True)
