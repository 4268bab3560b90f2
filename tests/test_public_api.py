"""The public names and signatures are promises. A change may add to them, and may remove nothing.

After an addition, record it with `python tests/test_public_api.py`.
"""

import dataclasses
import enum
import inspect
import json
import types
from pathlib import Path

import gmmjax as gj
from gmmjax._covariance.base import Covariance
from gmmjax._estimators.base import Method
from gmmjax._results.diagnostics import Diagnostics

FROZEN = Path(__file__).with_name("public_api.json")

# Their methods serve the engine. Of the other classes, every public attribute counts.
OPTIONS = (Method, Covariance)


def default(value):
    if value is inspect.Parameter.empty:
        return ""
    plain = isinstance(value, str | int | float | tuple | None)
    return f"={value!r}" if plain else f"={type(value).__name__}()"


def signature(function):
    marks = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**", "KEYWORD_ONLY": "keyword "}
    parameters = inspect.signature(function).parameters.values()
    return [marks.get(p.kind.name, "") + p.name + default(p.default) for p in parameters]


def of_class(cls, constructed):
    if issubclass(cls, enum.Enum):
        return {f".{member.name}": [str(member.value)] for member in cls}
    if issubclass(cls, Exception):
        return {"": [base.__name__ for base in cls.__bases__]}
    found = {"": signature(cls.__init__)[1:] if constructed else []}
    if not issubclass(cls, OPTIONS):
        fields = [field.name for field in dataclasses.fields(cls)]
        for name in {*fields, *vars(cls)}:
            member = getattr(cls, name, None)
            if not name.startswith("_"):
                is_method = name not in fields and callable(member)
                found[f".{name}"] = signature(member) if is_method else []
    return found


def surface(module=gj):
    found = {}
    for name in dir(gj) if module is gj else module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if isinstance(value, types.ModuleType):
            found |= surface(value)
        elif inspect.isclass(value):
            constructed = value not in (gj.Result, gj.Study, gj.ConfidenceSet)
            found |= {path + key: entry for key, entry in of_class(value, constructed).items()}
        else:
            found[path] = signature(value) if callable(value) else []
            returned = getattr(value, "__annotations__", {}).get("return")
            if dataclasses.is_dataclass(returned) and returned.__name__ not in gj.__all__:
                found |= {f"{path}(){k}": entry for k, entry in of_class(returned, False).items()}
    diagnostics = of_class(Diagnostics, False)
    return found | {f"gmmjax.Result.diagnostics{key}": entry for key, entry in diagnostics.items()}


def test_the_public_api_is_the_recorded_one():
    assert surface() == json.loads(FROZEN.read_text())


if __name__ == "__main__":
    lines = [f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in sorted(surface().items())]
    FROZEN.write_text("{\n" + ",\n".join(lines) + "\n}\n")
