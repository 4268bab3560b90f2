"""Checks of options, and the choice between NumPy and JAX."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gmmjax as gj

FIT_OPTIONS = ("se", "weights", "bounds", "fixed", "constraint", "missing", "solver", "throw")
FIT_METHODS = ("onestep", "twostep", "iterated", "cue", "el", "et", "hellinger", "etel")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*trees: Any) -> Any:
    """NumPy where the values are known, since it needs no compilation, and otherwise JAX."""
    return jnp if is_traced(trees) else np


def known(tree: Any) -> Any:
    """The tree with each array that is not traced as a NumPy array."""
    return jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x), tree)


def listing(items: Iterable[object], most: int = 8) -> str:
    shown = [str(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if shown[most:] else "")


def unknown(kind: str, name: object, valid: Iterable[object]) -> gj.InputError:
    choices = {str(choice).lower(): repr(choice) for choice in valid}
    hints = [
        f" Did you mean {choices[near]}?"
        for near in difflib.get_close_matches(str(name).lower(), choices, 1, 0.5)
    ]
    return gj.InputError(
        f"Unknown {kind} {name!r}.{''.join(hints)} The choices are {listing(choices.values(), 16)}."
    )


def choose(kind: str, name: object, valid: Iterable[str]) -> str:
    if isinstance(name, str) and name.lower() in valid:
        return name.lower()
    raise unknown(kind, name, valid)


def method_among(method: Any, own: Iterable[str]) -> Any:
    """A method's name in lower case, if it is a model's `own` or one of `fit`; or the object."""
    return choose("method", method, [*own, *FIT_METHODS]) if isinstance(method, str) else method


def check_options(options: Mapping[str, Any], *own: str) -> None:
    """Refuse what `fit` would not take. `own` are the model's arguments, for the suggestion."""
    for name in options:
        if name not in FIT_OPTIONS:
            raise unknown("option", name, [*own, "method", "cov", *FIT_OPTIONS])


def drops_missing(options: Mapping[str, Any]) -> bool:
    missing = choose("value of `missing`", options.get("missing", "raise"), ["raise", "drop"])
    return missing == "drop"


def as_list(names: Any) -> list[Any]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def starting(defaults: Mapping[str, Any], start: Any) -> dict[str, Any]:
    """A model's own starting values, with those that the user gave in their place."""
    if start is not None and not isinstance(start, Mapping):
        raise gj.InputError(f"`start` takes a dict keyed by parameter: {listing(defaults)}.")
    for name in start or {}:
        if name not in defaults:
            raise unknown("parameter in `start`", name, defaults)
    return {**defaults, **(start or {})}


def vector(params: Mapping[str, Any], names: Iterable[str]) -> jax.Array:
    return jnp.array([params[name] for name in names], float)
