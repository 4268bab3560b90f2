"""A problem as a user would put it to gmmjax."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import gmmjax as gj
from bench.messy import panels, tables
from bench.messy.designs import Design
from bench.messy.oracle.model import Sample

# Their results depend on the order of the rows.
ORDERED = ("hac", "automatic", "bootstrap", "stability_test")


@dataclass(frozen=True)
class Case:
    """A data set of a design.

    Attributes:
        x_unit: The table's x is the original times this.
    """

    design: Design
    table: pd.DataFrame
    x_unit: float = 1.0

    @classmethod
    def draw(cls, design: Design, rng: np.random.Generator) -> "Case":
        source = panels if design.entry == "panel" else tables
        return cls(design, source.draw(design, rng))

    @functools.cached_property
    def sample(self) -> Sample:
        source = panels if self.design.entry == "panel" else tables
        return source.to_sample(self.table, self.design)

    def twin(self) -> "Case":
        """The same problem in other units and, where order has no meaning, in another order."""
        design, table = self.design, self.table.assign(x=100 * self.table["x"])
        if design.weights == "sampling":
            table["weight"] *= 1000
        if design.cov not in ORDERED and design.inference not in ORDERED:
            table = table.iloc[::-1].reset_index(drop=True)
        return replace(self, table=table, x_unit=100.0)

    def unit(self, name: str) -> float:
        """What turns a coefficient into the original units."""
        return self.x_unit if name == "x" else 1.0

    def fit(self) -> gj.Result:
        if not self.design.is_jitted:
            return _fit(self.design, self.table)
        numeric = self.table.select_dtypes("number")
        return _jitted(self.design)({name: numeric[name].to_numpy() for name in numeric})


@functools.lru_cache(maxsize=1)
def _jitted(design: Design) -> Callable[[Any], gj.Result]:
    return jax.jit(functools.partial(_fit, design))


def _options(design: Design) -> dict[str, Any]:
    methods = {"diagonal": gj.Diagonal(), "regularized": gj.Regularized()}
    if design.entry == "model" and not design.is_exponential and design.se == "sandwich":
        methods["onestep"] = "2sls"
    covariances = {
        "robust": gj.Robust(),
        "centred": gj.Robust(center=True),
        "homoskedastic": gj.Homoskedastic(),
        "hac": gj.HAC(lags=tables.LAGS),
        "automatic": gj.HAC(),
    } | {name: gj.Cluster(*groups) for name, groups in tables.GROUPS.items()}
    options = {
        "method": methods.get(design.method, design.method),
        "cov": covariances[design.cov],
        "se": design.se,
    }
    if design.weights:
        options["weights"] = (
            gj.SamplingWeights("weight") if design.weights == "sampling" else "weight"
        )
    if design.has_missing and design.flaw != "undeclared missing":
        options["missing"] = "drop"
    restrictions = tables.RESTRICTIONS[design.restriction]
    if design.restriction == "fixed":
        options["fixed"] = {name: value for terms, value in restrictions for name in terms}
    elif restrictions:
        options["constraint"] = lambda p: jnp.array(
            [sum(c * p[name] for name, c in terms.items()) - value for terms, value in restrictions]
        )
    return options


def _fit(design: Design, data: Any) -> gj.Result:
    options = _options(design)
    if design.entry == "panel":
        return gj.models.dynamic_panel(
            "y ~ L1.y + " + " + ".join(panels.regressors(design)),
            data,
            unit="id",
            time="year",
            iv=panels.instruments(design),
            system=design.is_system,
            transform=design.transform,
            collapse=design.is_collapsed,
            time_effects=design.has_time_effects,
            **options,
        )
    if design.entry == "model":
        exogenous, excluded = (" + ".join(terms) for terms in tables.terms(design))
        model = gj.models.exponential if design.is_exponential else gj.models.iv
        return model(f"y ~ {exogenous} + [x ~ {excluded}]", data, **options)

    regressors, instruments = tables.columns(design)

    def residual(p: Any, d: Any) -> jax.Array:
        index = sum(p[name] * d[name] for name in regressors)
        return d["y"] - (jnp.exp(index) if design.is_exponential else index)

    def products(p: Any, d: Any) -> dict[str, jax.Array]:
        error = residual(p, d)
        return {name: d[name] * error for name in instruments}

    moments = products if design.entry == "function" else gj.Instrumented(residual, instruments)
    return gj.fit(moments, data, dict.fromkeys(regressors, 0.0), **options)
