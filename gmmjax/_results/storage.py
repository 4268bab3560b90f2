"""What a pickled result holds: a versioned record of NumPy arrays and built-in values.

The figures name no class of gmmjax or JAX, so they open whatever becomes of those. The parameter
tree and `Result.model` are pickles of their own, so the classes of a ready model's `model` must
keep their names and fields. The moment function and the data are not part of the record.
"""

import contextlib
import dataclasses
import pickle
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax._errors import InputError, warn
from gmmjax._inputs import parameters, trees
from gmmjax._numerics.arrays import float_type, replace
from gmmjax._results.archive import check_version
from gmmjax._results.conventions import Conventions
from gmmjax._results.diagnostics import Diagnostics
from gmmjax._results.hypothesis import TestResult
from gmmjax._solvers.criterion import Optima
from gmmjax._typing import AnyArray, PyTree

if TYPE_CHECKING:
    from gmmjax._results.result import Result

Stored = dict[str, Any]

VERSION = 4

_ARRAY_FIELDS = (
    *("estimates", "vcov", "nobs", "status", "mean_moments", "jacobian", "weight", "moment_cov"),
    *("multipliers", "probabilities", "df_resid", "flat_std_errors", "_first_step", "_details"),
)


def _convert(tree: PyTree, to: Callable[[AnyArray], AnyArray]) -> PyTree:
    """Like `jax.tree.map` on the arrays alone."""
    return jax.tree.map(lambda x: to(x) if isinstance(x, jax.Array | np.ndarray) else x, tree)


def _fields(module: TestResult | Diagnostics | Conventions) -> Stored:
    return {f.name.lstrip("_"): getattr(module, f.name) for f in dataclasses.fields(module)}


def _pickle_separately(value: object) -> bytes | None:
    """A pickle within the pickle, for objects of the user's classes: if one cannot be written
    or read, the rest of the result is not lost with it."""
    try:
        return pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None


def _unpickle_separately(data: bytes | None, fallback: PyTree, problem: str) -> PyTree:
    """The value in an inner pickle or, with a warning that states the `problem`, the fallback."""
    if data is not None:
        with contextlib.suppress(pickle.UnpicklingError, AttributeError, ImportError, TypeError):
            return pickle.loads(data)
    warn(f"{problem} Its class must be defined at the top level of a module that can be imported.")
    return fallback


def to_record(result: "Result") -> Stored:
    layout = result._layout
    single = jax.tree.map(lambda x: np.asarray(x)[(0,) * result.status.ndim], layout)
    leaves, _, structure = trees.flatten(single.unflatten(single.values), "")
    tree = jax.tree.unflatten(structure, _convert(leaves, np.asarray))
    record = {name.lstrip("_"): getattr(result, name) for name in _ARRAY_FIELDS} | {
        "j_test": _fields(result.j_test),
        "tests": [(key, _fields(test)) for key, test in result.tests.items()],
        "diagnostics": _fields(result.diagnostics),
        "conventions": _fields(result._conventions),
        "optima": None if result._optima is None else result._optima._asdict(),
        "start": layout.values,
    }
    return _convert(record, np.asarray) | {
        "version": VERSION,
        "names": result.names,
        "moment_names": result.moment_names,
        "fixed": layout.fixed,
        "tree": _pickle_separately(tree),
        "model": _pickle_separately(_convert(result.model, np.asarray)),
    }


def _from_version_1(record: Stored) -> Stored:
    """Version 1 described its covariance in one text, of which the kind is the first part, and
    had three diagnostics fewer."""
    text = record["conventions"]["covariance"]
    added = {"covariance_kind": text.partition(",")[0], "chooses_bandwidth": " rule" in text}
    moments, parameters = (record["diagnostics"][name] for name in ("redundant", "at_bound"))
    unflagged = {
        "thin": np.zeros_like(moments),
        "exact": np.zeros_like(moments),
        "no_variance": np.zeros_like(parameters),
    }
    return record | {
        "diagnostics": record["diagnostics"] | unflagged,
        "conventions": record["conventions"] | added,
        "flat_std_errors": record["std_errors"],
    }


def from_record(record: Stored) -> Stored:
    """The arguments of `Result`."""
    check_version("This pickled result", record["version"], VERSION)
    # Versions 3 and 4 added diagnostics and conventions, whose defaults suit earlier results.
    if record["version"] == 1:
        record = _from_version_1(record)
    if record["estimates"].dtype.itemsize > float_type().itemsize:
        raise InputError("This result was stored in float64. Unset JAX_ENABLE_X64 to open it.")
    record = _convert(record, jnp.asarray)
    by_name = dict.fromkeys(record["names"], 0.0)
    tree = _unpickle_separately(record["tree"], by_name, "`params` was restored as a dict by name.")
    layout = replace(parameters.read(tree), values=record["start"], fixed=record["fixed"])
    return {name: record[name.lstrip("_")] for name in _ARRAY_FIELDS} | {
        "j_test": TestResult(**record["j_test"]),
        "diagnostics": Diagnostics(**record["diagnostics"]),
        "moment_names": record["moment_names"],
        "model": _unpickle_separately(record["model"], None, "`model` could not be restored."),
        "_tests": tuple(TestResult(**test) for _, test in record["tests"]),
        "_test_keys": tuple(key for key, _ in record["tests"]),
        "_optima": None if record["optima"] is None else Optima(**record["optima"]),
        "_conventions": Conventions(**record["conventions"]),
        "_layout": layout,
    }
