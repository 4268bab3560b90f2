"""The Python inside a formula, such as `log(x)`: the columns that it reads, and its pitfalls."""

import ast
import keyword
import re
from collections.abc import Callable, Container, Iterator

import numpy as np
from formulaic.transforms import TRANSFORMS  # type: ignore[import-untyped]

from gmmjax._errors import InputError

#: Text in quotes, or a name in backticks. Nothing inside either is syntax.
QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
#: Marks a name in `disambiguated` code. Removing it gives back what the user wrote.
MARK = "_gmmjax_"

BUILTINS = {"abs": abs, "round": round, "float": float, "int": int}

_NAMESPACES = ("np", "contr")
_ROW_ORDER_FUNCTIONS = {
    "lag",
    "shift",
    "diff",
    "pct_change",
    "rolling",
    "roll",
    "cumsum",
    "cumprod",
    "ffill",
}


class Backticks:
    """A text in which each name in backticks is replaced by a valid Python identifier."""

    def __init__(self, text: str) -> None:
        self.columns: dict[str, str] = {}
        self.text = re.sub(QUOTED, self._alias, text)

    def _alias(self, match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        alias = f"_q{len(self.columns)}_"
        self.columns[alias] = match[0][1:-1]
        return f" {alias} "

    def restore(self, code: str) -> str:
        """The code with those names put back, in backticks where Python needs them."""

        def original_name(match: re.Match[str]) -> str:
            if match[0] not in self.columns:
                return match[0]
            name = self.columns[match[0]]
            return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"

        return re.sub(r"\b_q\d+_\b", original_name, code)


class Expression:
    """A factor of a term that is Python code, such as `log(x)`."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._backticks = Backticks(text)
        self._tree = ast.parse(self._backticks.text.strip(), mode="eval").body

    def _calls(self) -> Iterator[ast.Call]:
        return (node for node in ast.walk(self._tree) if isinstance(node, ast.Call))

    def _names(self) -> list[ast.Name]:
        return [node for node in ast.walk(self._tree) if isinstance(node, ast.Name)]

    def _function_nodes(self) -> list[ast.Name]:
        """The names that are called, or are the `np` of `np.log`. No column can be meant there."""
        nodes = []
        for node in ast.walk(self._tree):
            match node:
                case ast.Call(func=ast.Name() as name):
                    nodes.append(name)
                case ast.Attribute(value=ast.Name() as name) if name.id in _NAMESPACES:
                    nodes.append(name)
        return nodes

    def columns(self, available: Container[str]) -> list[str]:
        """The names of the columns that the code reads, including any that are not `available`."""
        functions, names = self._function_nodes(), []
        for node in self._names():
            # A function can also be an argument, as in C(region, Sum).
            is_argument = _is_function(node.id) and node.id not in available
            if node not in functions and not is_argument:
                names.append(self._backticks.columns.get(node.id, node.id))
        return names

    @property
    def makes_dummies(self) -> bool:
        """Whether the code is a call of `C`."""
        match self._tree:
            case ast.Call(func=ast.Name(id="C")):
                return True
        return False

    @property
    def uses_row_order(self) -> bool:
        return any(_called_name(call) in _ROW_ORDER_FUNCTIONS for call in self._calls())

    def disambiguated(self, columns: Container[str]) -> str:
        """The code, with `MARK` before each function that shares its name with a column, and
        before each column whose name is a keyword of Python."""
        copy = Expression(self.text)
        for node in copy._function_nodes():
            if node.id in columns:
                node.id = MARK + node.id
        for node in copy._names():
            if keyword.iskeyword(name := copy._backticks.columns.get(node.id, "")):
                node.id = MARK + name
        code = copy._backticks.restore(ast.unparse(copy._tree))
        return code if MARK in code else self.text

    def check(self) -> None:
        """Refuse code that would run, but would not do what its author meant."""
        shown = self.text.replace("`", "")
        for node in ast.walk(self._tree):
            match node:
                case ast.BinOp(op=ast.BitXor()) if not _is_condition(node.right):
                    raise InputError(f"In {shown}, ^ is not a power. Write ** in its place.")
        for node in self._function_nodes():
            if node.id == "ln":
                raise InputError(f"In {shown}, write log(x) for the natural logarithm.")
            if not _is_function(node.id):
                raise InputError(
                    f"In {shown}, {node.id} is not a function that formulas know. Use NumPy's, as "
                    "in np.sqrt(x), or compute the column beforehand."
                )
        for call in self._calls():
            if _called_name(call) == "exp10":  # formulaic's raises x to the tenth power
                raise InputError(f"In {shown}, write I(10**x) in the place of exp10(x).")
            function = _numpy_function(call)
            # NumPy would write its result into the next argument.
            if isinstance(function, np.ufunc) and len(call.args) > function.nin:
                raise InputError(
                    f"In {shown}, {function.__name__} has {len(call.args)} arguments, but takes "
                    f"{function.nin}. Write one term for each variable."
                )


def _is_function(name: str) -> bool:
    return name in TRANSFORMS or name in BUILTINS


def _is_condition(node: ast.expr) -> bool:
    """Whether a node may be a boolean, so that a ^ before it can mean exclusive or."""
    return any(isinstance(part, ast.Compare | ast.Call) for part in ast.walk(node))


def _called_name(call: ast.Call) -> str | None:
    match call.func:
        case ast.Name(id=name) | ast.Attribute(attr=name):
            return name
    return None


def _numpy_function(call: ast.Call) -> Callable[..., object] | None:
    match call.func:
        case ast.Name(id=name) | ast.Attribute(value=ast.Name(id="np"), attr=name):
            return getattr(np, name, None)
    return None
