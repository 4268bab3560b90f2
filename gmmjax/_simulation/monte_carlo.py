"""Simulation studies."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError, listing, unknown
from gmmjax._inputs import parameters
from gmmjax._results.hypothesis import TestResult
from gmmjax._results.result import Result
from gmmjax._results.tails import chi2_tail
from gmmjax._simulation.replicate import replicate
from gmmjax._simulation.study import Study
from gmmjax._typing import Data, FilePath, Key, Params, Scalar, Vector

if TYPE_CHECKING:
    import distributed


#: What a study can keep of one estimator.
Output: TypeAlias = Result | TestResult | Scalar | Vector


def _record(name: str, value: Output) -> dict[str, dict[str, Array]]:
    """The few numbers that are kept of one output. The rest is never computed."""
    if isinstance(value, TestResult):
        return {name: {"stat": value.stat, "pvalue": value.pvalue}}
    if not isinstance(value, Result):
        try:
            return {name: {"value": jnp.asarray(value)}}
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name!r} is a {type(value).__name__}. A study keeps a Result, a TestResult or an "
                "array under each name."
            ) from error
    if value.status.ndim:
        raise InputError(f"{name!r} is a batch of results. Give each fit its own name.")
    fit = {
        "estimates": value.estimates,
        "std_errors": value.flat_std_errors,
        "status": value.status,
        "j_stat": value.j_test.stat,
        "j_df": value.j_test.df,
    }
    if value.df_resid is not None:
        fit["df_resid"] = value.df_resid
    records = {name: fit}
    for label, test in value.tests.items():
        records |= _record(f"{name}: {label}", test)
    return records


def _true_values(
    truth: Params | None, names: Mapping[str, tuple[str, ...]]
) -> dict[str, np.ndarray]:
    """For each estimator, the truth by parameter name, or by position if it has no names."""
    if truth is None:
        return {key: np.full(len(own), np.nan) for key, own in names.items()}
    layout = parameters.read(truth)
    given = dict(zip(layout.names, np.asarray(layout.values), strict=True))
    every = {name for own in names.values() for name in own}
    if not isinstance(truth, Mapping) and not every.issuperset(given):
        if any(len(own) != len(given) for own in names.values()):
            raise InputError(
                f"`truth` has {len(given)} values for the parameters {listing(sorted(every))}. "
                "Give a dict by name."
            )
        return {key: np.asarray(layout.values) for key in names}
    for name in given:
        if names and name not in every:
            raise unknown("parameter in `truth`", name, sorted(every))
    return {key: np.array([given.get(x, np.nan) for x in own]) for key, own in names.items()}


def monte_carlo(
    simulate: Callable[[Array], Data],
    estimators: Mapping[str, Callable[[Data], Output]]
    | Callable[[Data], Output | Mapping[str, Output]],
    *,
    key: Key,
    reps: int,
    truth: Params | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    client: "distributed.Client | None" = None,
    batch_size: int | None = None,
    vectorize: bool | None = None,
) -> Study:
    """Simulate and fit many times, in compiled batches on every local core or device.

    Replication i draws from `jax.random.fold_in(key, i)`, so the draws do not depend on the
    batches, threads, devices or workers. Failed fits are kept and counted.

    Args:
        simulate: A JAX function from a random key to data.
        estimators: A dict of functions of the data, or one function that returns a dict, so that
            estimators can share work. Each value is a `Result`, a `TestResult` or an array.
        key: A random key, or a seed.
        reps: The number of replications.
        truth: The true parameters, shaped like `start` or as a dict by name.
        progress: Whether to show a progress bar. By default one appears after two seconds.
        checkpoint: A folder for finished batches. The same call resumes from it, and a larger
            `reps` extends it.
        client: A `distributed.Client`, to run on a Dask cluster.
        batch_size: Replications in a batch. The default suits the hardware.
        vectorize: Run a batch under `vmap`. The default does so on accelerators only.

    Example:
        >>> import gmmjax as gj, jax
        >>> study = gj.monte_carlo(
        ...     lambda key: 1 + jax.random.normal(key, (100,)),
        ...     {"mean": lambda x: gj.fit(lambda mu, x: x - mu, x, 0)},
        ...     key=0, reps=1000, truth=1.0,
        ... )
        >>> print(study.summary()["coverage95"].between(0.93, 0.97).all())
        True
    """
    names: dict[str, tuple[str, ...]] = {}
    order: list[str] = []
    true_values: dict[str, np.ndarray] = {}

    def replication(key: Array) -> dict[str, dict[str, Array]]:
        data = simulate(key)
        if isinstance(estimators, Mapping):
            outputs = {name: estimator(data) for name, estimator in estimators.items()}
        else:
            returned = estimators(data)
            outputs = dict(returned) if isinstance(returned, Mapping) else {"fit": returned}
        if not outputs:
            raise InputError("There are no estimators. Pass at least one function of the data.")
        names.update({str(k): v.names for k, v in outputs.items() if isinstance(v, Result)})
        true_values.update(_true_values(truth, names))
        records: dict[str, dict[str, Array]] = {}
        for name, output in outputs.items():
            records |= _record(str(name), output)
        order[:] = records
        return records

    replications = replicate(
        replication,
        key=key,
        reps=reps,
        batch_size=batch_size,
        vectorize=vectorize,
        progress=progress,
        client=client,
        checkpoint=checkpoint,
    )
    draws = {name: replications.draws[name] for name in order}
    for name in names:
        draws[name]["j_pvalue"] = chi2_tail(draws[name]["j_stat"], draws[name]["j_df"])
    return Study(
        draws=draws,
        names=names,
        truth=true_values,
        compile_seconds=replications.compile_seconds,
        run_seconds=replications.run_seconds,
    )
