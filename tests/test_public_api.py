"""The public names and signatures are promises. A change may add to them, and may remove nothing.

After an addition, record it with `python tests/test_public_api.py`.
"""

import dataclasses
import enum
import inspect
import json
import types
from pathlib import Path

import pytest

import gmmjax as gj

FROZEN = Path(__file__).with_name("public_api.json")

# Their methods serve the engine. Of the other classes, every public attribute counts.
OPTIONS = (gj.Method, gj.Covariance)


# What these functions return is recorded under the function too.
RETURNED = {"Bootstrap", "Estimates", "Fragility", "Posterior", "StabilityTest", "Tilt"}
# Only the library makes these, so their constructors are no promise.
NOT_CONSTRUCTED = (RETURNED - {"Estimates"}) | {
    *("ConfidenceSet", "Covariance", "Diagnostics", "Dynamics", "Method", "Regression"),
    *("Result", "Study", "Summary"),
}
# The released signatures in which an argument has since been renamed. The record has the present
# ones, which take either name. Never change an entry here.
RELEASED = {
    "distance_test": lambda result, restriction, *, key=None, reps=999: None,
    "lm_test": lambda result, restriction: None,
    "nonnested_test": lambda result, rival: None,
    "wald_test": lambda result, restriction: None,
}


def default(value):
    return "" if value is inspect.Parameter.empty else f"={value!r}"


def signature(function):
    marks = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**", "KEYWORD_ONLY": "keyword "}
    parameters = inspect.signature(function).parameters.values()
    return [marks.get(p.kind.name, "") + p.name + default(p.default) for p in parameters]


def of_class(cls, constructed=False):
    if issubclass(cls, enum.Enum):
        return {f".{member.name}": [str(member.value)] for member in cls}
    if issubclass(cls, Exception):
        return {"": [base.__name__ for base in cls.__bases__]}
    entries = {"": signature(cls.__init__)[1:] if constructed else []}
    if dataclasses.is_dataclass(cls) and not issubclass(cls, OPTIONS):
        fields = [field.name for field in dataclasses.fields(cls)]
        for name in {*fields, *vars(cls)}:
            member = getattr(cls, name, None)
            if not name.startswith("_"):
                is_method = name not in fields and callable(member)
                entries[f".{name}"] = signature(member) if is_method else []
    return entries


def under(path, entries):
    return {path + key: entry for key, entry in entries.items()}


def public_bases(cls):
    exported = [getattr(gj, name) for name in gj.__all__]
    bases = [base for base in exported if inspect.isclass(base) and base is not cls]
    return [base.__name__ for base in bases if issubclass(cls, base)]


def surface(module=gj):
    entries = {}
    for name in dir(gj) if module is gj else module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if isinstance(value, types.ModuleType):
            entries |= surface(value)
        elif inspect.isclass(value):
            entries |= under(path, of_class(value, constructed=name not in NOT_CONSTRUCTED))
            if bases := public_bases(value):
                entries[f"{path} is a"] = bases
        else:
            entries[path] = signature(value) if callable(value) else []
            returned = getattr(value, "__annotations__", {}).get("return")
            if dataclasses.is_dataclass(returned) and returned.__name__ in RETURNED:
                entries |= under(f"{path}()", of_class(returned))
    return entries | under("gmmjax.Result.diagnostics", of_class(gj.Diagnostics))


def test_the_public_api_is_the_recorded_one():
    assert surface() == json.loads(FROZEN.read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_every_released_call_binds_where_an_argument_was_renamed(name):
    released, present = inspect.signature(RELEASED[name]), inspect.signature(getattr(gj, name))
    required = [p.name for p in released.parameters.values() if p.default is p.empty]
    defaults = {p.name: p.default for p in released.parameters.values() if p.name not in required}
    assert {option: present.parameters[option].default for option in defaults} == defaults
    for count in range(len(required) + 1):
        by_keyword = dict.fromkeys(required[count:])
        present.bind(*required[:count], **by_keyword)
        present.bind(*required[:count], **by_keyword, **defaults)


if __name__ == "__main__":
    lines = [f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in sorted(surface().items())]
    FROZEN.write_text("{\n" + ",\n".join(lines) + "\n}\n")
