"""The arguments that the ready models share with `fit`."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Self, TypeAlias, get_args

import gmmjax as gj
from gmmjax._errors import InputError, choose
from gmmjax._inputs import missing_values
from gmmjax._inputs.weights import SamplingWeights, Weights, are_sampled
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
    """What a model hands on to `fit`."""

    cov: gj.Covariance
    se: ErrorForm | None
    weights: Weights | None
    bounds: Bounds | None
    fixed: ByParameter | None
    constraint: ParamsFunction | None
    missing: Missing
    solver: SolverChoice
    throw: bool

    def __post_init__(self) -> None:
        if not isinstance(self.cov, gj.Covariance):
            raise InputError(
                "`cov` takes a covariance such as gj.Robust() or gj.Cluster(...), with "
                f"parentheses, not {self.cov!r}."
            )

    @property
    def drops_missing(self) -> bool:
        return missing_values.are_dropped(self.missing)

    @property
    def is_restricted(self) -> bool:
        return bool(self.fixed) or self.constraint is not None

    def for_rows(self, weights: AnyArray | None, clusters: Sequence[AnyArray]) -> Self:
        """The same options for the rows that a model has made, given their weights and their
        labels for each of the covariance's `sources`."""
        kept = SamplingWeights(weights) if are_sampled(self.weights) else weights
        return dataclasses.replace(self, weights=kept, cov=self.cov.with_sources(*clusters))

    def fit(
        self,
        moments: MomentFunction | gj.Instrumented | gj.WholeSample,
        data: Data,
        start: Params,
        method: gj.Method | MethodName = "twostep",
    ) -> gj.Result:
        return gj.fit(moments, data, start, method=method, **vars(self))


def method_name(method: object, own: Iterable[str]) -> str | None:
    """The name in lower case, if it is a model's `own` or one of `fit`. `None` for an object."""
    if not isinstance(method, str):
        return None
    return choose("method", method, [*own, *get_args(MethodName)])


def as_list(names: Strings | None) -> list[str]:
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)
