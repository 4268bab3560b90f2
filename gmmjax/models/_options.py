"""The arguments that the ready models share with `fit`."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Self, TypeAlias, cast, get_args

import numpy as np

import gmmjax as gj
from gmmjax._covariance.capabilities import as_covariance, with_sources
from gmmjax._errors import choose
from gmmjax._inputs import missing_values, parameters
from gmmjax._inputs.weights import SamplingWeights, Weights, are_sampled
from gmmjax._inputs.wrappers import Absorbed
from gmmjax._numerics.arrays import namespace
from gmmjax._typing import (
    AnyArray,
    Bounds,
    ByParameter,
    Data,
    ErrorForm,
    MethodName,
    Missing,
    MomentFunction,
    Optimizer,
    Params,
    ParamsFunction,
)

SolverChoice: TypeAlias = gj.Solver | Optimizer | None
#: One name or term, or several.
Strings: TypeAlias = str | Iterable[str]


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The arguments that a model passes on to `gj.fit`."""

    cov: gj.Covariance
    se: ErrorForm | None
    weights: Weights | None
    bounds: Bounds | None
    fixed: ByParameter | None
    constraint: ParamsFunction | None
    missing: Missing
    solver: SolverChoice
    throw: bool
    progress: bool | None

    def __post_init__(self) -> None:
        as_covariance(self.cov)

    @property
    def drops_missing(self) -> bool:
        return missing_values.are_dropped(self.missing)

    @property
    def is_sampled(self) -> bool:
        return are_sampled(self.weights)

    @property
    def is_restricted(self) -> bool:
        return bool(self.fixed) or self.constraint is not None

    def is_fixed(self, names: Sequence[str]) -> np.ndarray:
        """A mask of the named coefficients that `fixed` holds at a given value."""
        if not self.fixed:
            return np.zeros(len(names), bool)
        positions = parameters.read(dict.fromkeys(names, 0.0), self.fixed).fixed
        return np.isin(np.arange(len(names)), positions)

    def frequencies(self, weights: AnyArray) -> AnyArray:
        """How many observations each of the rows with these weights stands for."""
        return (weights > 0) * 1.0 if self.is_sampled else weights

    def normalised(self, weights: AnyArray) -> AnyArray:
        """Scale the weights so that they add up to the number of observations."""
        if not self.is_sampled:
            return weights
        total = weights.sum()
        return weights / namespace(total).where(total > 0, total, 1) * (weights > 0).sum()

    def for_rows(self, weights: AnyArray | None, clusters: Sequence[AnyArray]) -> Self:
        """These options for the rows that a model has built, with the weights of those rows and one
        array of cluster labels for each of the covariance's `sources`."""
        row_weights: Weights | None = weights
        if self.is_sampled and weights is not None:
            row_weights = SamplingWeights(weights)
        return dataclasses.replace(self, weights=row_weights, cov=with_sources(self.cov, *clusters))

    def fit(
        self,
        moments: MomentFunction | gj.Instrumented | gj.WholeSample | Absorbed,
        data: Data,
        start: Params,
        method: gj.Method | MethodName = "twostep",
    ) -> gj.Result:
        return gj.fit(cast(MomentFunction, moments), data, start, method=method, **vars(self))


@contextlib.contextmanager
def without_gmm_warnings() -> Iterator[None]:
    """Silence gmmjax's warnings in auxiliary fits, which would repeat those of the main fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gj.GMMWarning)
        yield


def method_name(method: object, model_methods: Iterable[str]) -> str | None:
    """The method's name in lower case, or `None` if `method` is an object. It must be one of
    `fit`'s names or of the model's own."""
    if not isinstance(method, str):
        return None
    return choose("method", method, [*model_methods, *get_args(MethodName)])


def as_list(names: Strings | None) -> list[str]:
    """One name, several or `None`, as a list."""
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)
