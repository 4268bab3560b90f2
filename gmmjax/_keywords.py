"""Decorators for the keyword arguments of public functions: unknown ones, and renamed ones."""

import enum
import functools
import inspect
from collections.abc import Callable, Sequence
from inspect import Parameter
from typing import TypeVar, cast

from gmmjax._errors import InputError, unknown

Function = TypeVar("Function", bound=Callable[..., object])

# Stata's options, with what to write in their place.
_STATA_OPTIONS = {
    "cluster": 'cov=gj.Cluster("firm")',
    "clusters": 'cov=gj.Cluster("firm")',
    "vce": 'cov=gj.Robust(), cov=gj.Cluster("firm") or cov=gj.Homoskedastic()',
    "robust": "cov=gj.Robust()",
    "bw": "cov=gj.HAC(bandwidth=4)",
    "dkraay": 'cov=gj.HAC(bandwidth=4, time="year")',
    "pweight": 'weights=gj.SamplingWeights("w")',
    "aweight": 'weights=gj.SamplingWeights("w")',
    "fweight": 'weights="w"',
    "gmm2s": 'method="twostep"',
    "small": "gj.with_se(result, small_sample=True) after the fit",
    "endog": "gj.c_test(result, name) after a fit that treats the regressor as exogenous",
    "orthog": "gj.c_test(result, name) after the fit",
}

# `level` and `size` add up to one, so a hint that gave only the name would invite a wrong value.
# `alpha` is the size in statsmodels.
_PROBABILITY_KEYWORDS = ("level", "size", "alpha")
_PROBABILITY_HINTS = {
    "level": "the confidence level, as in level=0.95 for a test of size 0.05",
    "size": "the size of the test, as in size=0.05 for a confidence level of 0.95",
}


class KeywordError(InputError, TypeError):
    """A call with a wrong keyword. It is a `TypeError`, as Python's own would be."""


class _Default(enum.Enum):
    """What a signature shows as the default of an argument that has two names."""

    NOT_GIVEN = enum.auto()

    def __repr__(self) -> str:
        return "<not given>"


def _keywords_of(function: Callable[..., object]) -> list[str]:
    """The names that a call can use, with the options before the positional arguments."""
    parameters = inspect.signature(function).parameters.values()
    options = [p.name for p in parameters if p.kind is Parameter.KEYWORD_ONLY]
    positional = [p.name for p in parameters if p.kind is Parameter.POSITIONAL_OR_KEYWORD]
    return options + positional


def _unknown_keyword_message(name: str, valid: Sequence[str]) -> str:
    if name in _STATA_OPTIONS:
        remedy = _STATA_OPTIONS[name]
        keyword = remedy.partition("=")[0]
        belongs_to_fit = keyword.isidentifier() and keyword not in valid
        where = " in the fit" if belongs_to_fit else ""
        return f"Unknown option {name!r}. Write {remedy}{where}."
    for keyword, hint in _PROBABILITY_HINTS.items():
        if name in _PROBABILITY_KEYWORDS and keyword in valid:
            return f"Unknown option {name!r}. Give {hint}."
    return str(unknown("option", name, valid))


def checks_keywords(function: Function) -> Function:
    """Refuse a keyword that the function does not name, and say what to write instead.

    A `**options` in the signature accepts nothing. Put this decorator above any other.
    """
    accepted = frozenset(_keywords_of(function))
    # The innermost function has only the present name of a renamed argument.
    suggested = [name for name in _keywords_of(inspect.unwrap(function)) if name != "self"]

    @functools.wraps(function)
    def checked(*args: object, **kwargs: object) -> object:
        for name in kwargs:
            if name not in accepted:
                raise KeywordError(_unknown_keyword_message(name, suggested))
        return function(*args, **kwargs)

    return cast(Function, checked)


def _with_both_names(signature: inspect.Signature, old: str, new: str) -> inspect.Signature:
    """The signature with `new` as a further keyword. Neither name can then be required.

    The position goes to `old`, since `jax.jit` finds that of a static argument by its name.
    """
    parameters = dict(signature.parameters)
    default = _Default.NOT_GIVEN
    parameters[new] = parameters[new].replace(name=old, default=default)
    both = [*parameters.values(), Parameter(new, Parameter.KEYWORD_ONLY, default=default)]
    return signature.replace(parameters=sorted(both, key=lambda p: p.kind))


def renamed(*, old: str, new: str) -> Callable[[Function], Function]:
    """Accept the keyword `old`, silently, for the argument that is now called `new`."""

    def decorate(function: Function) -> Function:
        signature = _with_both_names(inspect.signature(function), old, new)

        @functools.wraps(function)
        def with_new_name(*args: object, **kwargs: object) -> object:
            pairs = [*signature.bind_partial(*args).arguments.items(), *kwargs.items()]
            values = [x for name, x in pairs if name in (old, new) and x is not _Default.NOT_GIVEN]
            if len(values) > 1:
                raise KeywordError(
                    f"`{new}` and `{old}` are two names for one argument of {function.__name__}. "
                    f"Pass only `{new}`."
                )
            others = signature.bind(*args, **{x: kwargs[x] for x in kwargs if x != old}).arguments
            given = {name: x for name, x in others.items() if name not in (old, new)}
            if values:
                given[new] = values[0]
            return function(**given)

        with_new_name.__signature__ = signature  # type: ignore[attr-defined]
        return cast(Function, with_new_name)

    return decorate
