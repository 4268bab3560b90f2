"""Unbalanced dynamic panels, and their equations as `docs/dynamic-panels.md` defines them."""

import numpy as np
import pandas as pd

from bench.messy.designs import Design
from bench.messy.oracle.model import Sample
from bench.messy.tables import CONTROLS, RESTRICTIONS, TRUTH, draw_clusters, draw_weights

UNITS, PERIODS, FIRST_YEAR = 150, 9, 2000
# Most units have six periods at most. Only the rare ones have the two before or the one after.
START, STOP = 2, 8


def regressors(design: Design) -> list[str]:
    """Beside the lag of y. Each is its own instrument."""
    return ["x", *CONTROLS, *(["copy"] if design.repeated == "regressor" else [])]


def instruments(design: Design) -> list[str]:
    return ["x", *CONTROLS, *(["copy"] if design.repeated else [])]


def draw(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    units = 10 if design.flaw == "too few rows" else UNITS
    values = rng.normal(size=(len(TRUTH), units, PERIODS + 10))
    effect, spread = rng.normal(0, 0.5, units), rng.uniform(0.6, 1.4, units)
    shocks = np.tensordot(list(TRUTH.values()), values, 1)
    shocks += effect[:, None] + spread[:, None] * rng.normal(size=shocks.shape)
    y = np.zeros_like(shocks)
    for t in range(1, y.shape[1]):
        y[:, t] = 0.4 * y[:, t - 1] + shocks[:, t]

    count = {"many": 75, "unequal": 55, "too few": 6}[design.clusters]
    by_unit = {
        "id": np.arange(units),
        "firm": draw_clusters(count, units, design.clusters == "unequal", rng),
        "weight": draw_weights(design.weights, units, rng),
    }
    table = pd.DataFrame({name: np.repeat(column, PERIODS) for name, column in by_unit.items()})
    table["year"] = FIRST_YEAR + np.tile(np.arange(PERIODS), units)
    for name, series in zip(["y", *TRUTH], [y, *values], strict=True):
        table[name] = series[:, -PERIODS:].ravel()
    table["copy"] = 2 * table["w1"]
    if design.has_missing:
        table.loc[table["id"].isin([2, 3]) & (table["year"] == FIRST_YEAR + 5), "w2"] = np.nan
    table = table[_presence(design, units, rng).ravel()]
    return table.iloc[rng.permutation(len(table))].reset_index(drop=True)


def _presence(design: Design, units: int, rng: np.random.Generator) -> np.ndarray:
    """A tenth of the units each enter late, leave early or have a gap. All keep an equation."""
    present = np.zeros((units, PERIODS), bool)
    present[:, START:STOP] = True
    late, leaving, interrupted = np.split(4 + rng.permutation(units - 4)[: units // 10 * 3], 3)
    present[late, START] = present[leaving, STOP - 1] = False
    present[interrupted, START + rng.integers(2, 4, len(interrupted))] = False
    if design.rare.startswith("early"):
        present[: 2 if design.rare == "early pair" else 1, :START] = True
    if design.rare == "late unit":
        present[0, STOP:] = True
    return present


def _lagged(values: np.ndarray, lag: int) -> np.ndarray:
    """Of units × periods."""
    return np.pad(values, [(0, 0), (lag, 0)], constant_values=np.nan)[:, :PERIODS]


def _transformation(usable: np.ndarray, kind: str) -> np.ndarray:
    """The matrix that removes one unit's effect. As in xtabond2, the deviation of period t from
    its future is dated t + 1, where the difference that begins at t is."""
    matrix = np.zeros((PERIODS, PERIODS))
    for t in np.flatnonzero(usable[:-1]):
        future = usable & (np.arange(PERIODS) > t)
        if kind == "difference" and usable[t + 1]:
            matrix[t + 1, t : t + 2] = -1, 1
        elif kind == "orthogonal" and future.any():
            count = future.sum()
            matrix[t + 1] = np.sqrt(count / (count + 1)) * (np.eye(PERIODS)[t] - future / count)
    return matrix


def _gmm_columns(y: np.ndarray, design: Design) -> dict[str, np.ndarray]:
    """Lags of y for the transformed equations and, in a system, Δy for those in levels."""
    blank = np.zeros_like(y)
    sources = {f"L{lag}": [_lagged(y, lag), blank] for lag in range(2, PERIODS)}
    if design.is_system:
        sources["L1D"] = [blank, _lagged(y, 1) - _lagged(y, 2)]
    stacked = {name: np.nan_to_num(np.hstack(blocks)) for name, blocks in sources.items()}
    if design.is_collapsed:
        return {f"gmm(y):{name}": column for name, column in stacked.items()}
    period = np.tile(np.arange(PERIODS), 2)
    return {
        f"gmm(y):{name}:{FIRST_YEAR + t}": column * (period == t)
        for name, column in stacked.items()
        for t in range(PERIODS)
    }


def to_sample(table: pd.DataFrame, design: Design) -> Sample:
    """Each unit has a transformed equation for each period, and then one in levels."""
    years = FIRST_YEAR + np.arange(PERIODS)
    wide = {
        name: table.pivot(index="id", columns="year", values=name).reindex(columns=years).to_numpy()
        for name in ["y", *instruments(design)]
    }
    wide["L1.y"] = _lagged(wide["y"], 1)
    usable = np.isfinite(list(wide.values())).all(axis=0)
    transformed = np.array([_transformation(own, design.transform) for own in usable])
    in_levels = np.eye(PERIODS) * usable[:, None] * design.is_system
    stacking = np.concatenate([transformed, in_levels], axis=1)
    exists, is_level = stacking.any(axis=2), np.arange(2 * PERIODS) >= PERIODS

    def stacked(values: np.ndarray) -> np.ndarray:
        return np.einsum("nrt,nt->nr", stacking, np.where(usable, values, 0))

    # The oracle's own names for these, which are not compared: any basis of them would do.
    deterministic = {"constant": np.ones(PERIODS)} if design.is_system else {}
    if design.has_time_effects:
        deterministic |= {f"effect {year}": years == year for year in years}
    # Rounding leaves 1e-16 where a constant is transformed.
    deterministic = {name: stacked(column).round(13) for name, column in deterministic.items()}

    x = {name: stacked(wide[name]) for name in ["L1.y", *regressors(design)]} | deterministic
    z = {name: stacked(wide[name]) for name in instruments(design)}
    z |= {name: c * is_level if design.is_system else c for name, c in deterministic.items()}
    z |= {name: column * exists for name, column in _gmm_columns(wide["y"], design).items()}
    # As in xtabond2, every unit has the H of one that is seen in every period.
    complete = _transformation(years <= table["year"].max(), design.transform)
    complete = np.vstack([complete, np.eye(PERIODS)])
    by_unit, keep = table.groupby("id").first(), exists.any(axis=0)
    return Sample(
        y=stacked(wide["y"])[:, keep],
        x=np.stack(list(x.values()), axis=-1)[:, keep],
        z=np.stack(list(z.values()), axis=-1)[:, keep],
        x_names=list(x),
        z_names=list(z),
        weights=by_unit["weight"].to_numpy(),
        is_sampled=design.weights == "sampling",
        cov=design.cov,
        groups=[by_unit["firm"].to_numpy()] if design.cov == "cluster" else [],
        pattern=complete[keep] @ complete[keep].T,
        transformed=(exists & ~is_level)[:, keep],
        restrictions=RESTRICTIONS[design.restriction],
    )
