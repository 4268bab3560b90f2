"""Messy cross-sections and time series. Within a design, every data set has the same shapes."""

import numpy as np
import pandas as pd

from bench.messy.designs import Design
from bench.messy.oracle.model import Sample

CONTROLS = ["w1", "w2", "w3"]
TRUTH = {"x": 0.5, "w1": 0.3, "w2": 0.3, "w3": 0.3}
LAGS = 2
TREND = ["year", "I(year ** 2)"]
# Pairs of a combination of coefficients and its value.
_EQUALITIES = [({"w1": 1.0, "w2": -1.0}, 0.0), ({"w2": 1.0, "w3": -1.0}, 0.0)]
RESTRICTIONS = {
    "": [],
    "fixed": [({"w3": 1.0}, TRUTH["w3"])],
    "constraint": _EQUALITIES,
    "implied": [*_EQUALITIES, ({"w1": 1.0, "w3": -1.0}, 0.0)],
    "contradiction": [*_EQUALITIES, ({"w1": 1.0, "w3": -1.0}, 0.1)],
}
GROUPS = {"cluster": ["firm"], "twoway": ["firm", "market"]}


def draw_weights(kind: str, count: int, rng: np.random.Generator) -> np.ndarray:
    if kind == "frequency":
        return rng.integers(1, 4, count) * 1.0
    if kind == "fractional":
        return rng.uniform(0.5, 2, count)
    if kind == "sampling":
        return rng.lognormal(0, 0.4, count) * 10.0 ** rng.integers(-3, 5)
    return np.ones(count)


def draw_clusters(count: int, rows: int, is_unequal: bool, rng: np.random.Generator) -> np.ndarray:
    """Labels, in which cluster 0 has the first four rows. If unequal, one has over a quarter."""
    labels = np.concatenate([[0] * 4, 1 + np.arange(rows - 4) % (count - 1)])
    if is_unequal:
        spare = np.arange(4 + 2 * count, rows)
        labels[rng.choice(spare, min(len(spare), rows // 4), replace=False)] = 1
    return labels


def terms(design: Design) -> tuple[list[str], list[str]]:
    """The exogenous terms of the formula, and the excluded instruments."""
    has_regions = design.flaw == "separation" or (design.rare and "instrument" not in design.rare)
    exogenous = [*CONTROLS, *TREND[: design.trend]]
    exogenous += ["region"] if has_regions else []
    exogenous += ["copy"] if design.repeated == "regressor" else []
    excluded = ["z1"] if design.is_exact else ["z1", "z2", "z3"]
    excluded += ["copy"] if design.repeated == "instrument" else []
    excluded += {"row instrument": ["rare1"], "cluster instruments": ["rare1", "rare2"]}.get(
        design.rare, []
    )
    return exogenous, excluded


def _regions(design: Design) -> list[str]:
    """In alphabetical order, so the first is the base level."""
    return ["rare", "south", "west"] if "base" in design.rare else ["east", "north", "rare"]


def columns(design: Design) -> tuple[list[str], list[str]]:
    """The regressors and the instruments, as a formula names them."""
    exogenous, excluded = terms(design)
    dummies = [f"region[T.{level}]" for level in _regions(design)[1:]]
    expanded = [name for term in exogenous for name in (dummies if term == "region" else [term])]
    return ["Intercept", *expanded, "x"], ["Intercept", *expanded, *excluded]


def draw(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    """A table with the columns of a formula, and also with those that it expands to."""
    moments = len(columns(design)[1])
    rows = moments - 1 if design.flaw == "too few rows" else 240 if design.cov == "twoway" else 150
    counts = {"many": 50, "unequal": 40, "few": moments + 6, "too few": 4, "one each": moments}
    count = 80 if design.cov == "twoway" else min(counts[design.clusters], rows)
    firm = draw_clusters(count, rows, design.clusters == "unequal", rng)
    table = pd.DataFrame(rng.normal(size=(rows, 6)), columns=[*CONTROLS, "z1", "z2", "z3"])
    table["firm"], table["market"] = firm, np.arange(rows) % 71
    table["year"] = rng.integers(1990, 2020, rows) * 1.0
    table["weight"] = draw_weights(design.weights, rows, rng)

    is_rare = np.arange(rows) < (1 if "row" in design.rare else 4)
    common = [level for level in _regions(design) if level != "rare"]
    table["region"] = np.where(is_rare, "rare", rng.choice(common, rows))
    table["rare1"], table["rare2"] = is_rare * rng.uniform(0.5, 2, (2, rows))
    _add_outcome(table, design, rng)
    if design.flaw == "separation":
        table.loc[is_rare, "y"] = 0.0

    table["copy"] = 2 * table["w1"] if design.repeated == "regressor" else table.z1 - table.w2
    table["Intercept"], table[TREND[1]] = 1.0, table["year"] ** 2
    for level in _regions(design):
        table[f"region[T.{level}]"] = (table["region"] == level) * 1.0

    # The last rows are in clusters that have others, so the number of clusters stays the same.
    if design.has_missing:
        for row, name in enumerate(["y", "w2", "z1"], rows - 3):
            table.loc[row, name] = np.nan
    if design.weights and design.inference != "stability_test":
        table.loc[rows - 5 : rows - 4, "weight"] = 0.0
    return table.iloc[rng.permutation(rows)].reset_index(drop=True)


def _add_outcome(table: pd.DataFrame, design: Design, rng: np.random.Generator) -> None:
    """Errors are heteroskedastic, shared within firms, and correlated with x."""
    shared, own = rng.normal(size=(2, len(table)))
    error = 0.4 * rng.normal(size=len(table))[table["firm"]] + 0.5 * shared
    error += own * np.sqrt(0.3 + 0.3 * table["z1"] ** 2)
    table["x"] = 0.7 * table.z1 + 0.4 * (table.z2 + table.z3) + 0.3 * table.w1 + 0.5 * shared
    index = 0.5 + sum(slope * table[name] for name, slope in TRUTH.items())
    index += 0.01 * (table["year"] - 2005) * (design.trend > 0)
    if design.is_exponential:
        table["y"] = np.exp(index) * np.maximum(1 + error / 2, 0)
    else:
        table["y"] = index + error


def to_sample(table: pd.DataFrame, design: Design) -> Sample:
    regressors, instruments = columns(design)
    y, x, z = (table[names].to_numpy(float) for names in (["y"], regressors, instruments))
    is_complete = np.isfinite(np.column_stack([y, x, z])).all(axis=1)
    return Sample(
        y=y,
        x=x[:, None],
        z=z[:, None],
        x_names=regressors,
        z_names=instruments,
        weights=table["weight"].to_numpy() * is_complete,
        is_sampled=design.weights == "sampling",
        # With an automatic bandwidth the oracle only shows that the problem can be solved.
        cov="hac" if design.cov == "automatic" else design.cov,
        groups=[table[name].to_numpy() for name in GROUPS.get(design.cov, [])],
        lags=LAGS,
        restrictions=RESTRICTIONS[design.restriction],
        is_exponential=design.is_exponential,
        has_identity_weight=design.entry == "function",
    )
