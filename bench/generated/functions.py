"""Compose a moment function from blocks, and draw its data.

The model is y = h(θ f(x)) + noise, where f and h have one to three blocks between them.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bench.generated.blocks import BLOCKS, TABLE_SIZE, Inputs, Shape

_T = TypeVar("_T")
Data = dict[str, np.ndarray]
Row = dict[str, Array]
Moments = Callable[[Array, Row], Array]

NOISE = 0.3  # the standard deviation of y given x
_ROWS = [rows for rows in range(50, 201) if rows not in (64, 128)]  # so that all are padded

# Each choice with its probability. The choices that are cheap to compile are the common ones.
# Blocks in f and in h. Those in h are differentiated twice, so they cost several times as much.
_BLOCK_COUNTS = {(0, 1): 0.08, (1, 1): 0.55, (2, 1): 0.15, (0, 2): 0.14, (1, 2): 0.05, (0, 3): 0.03}
_METHODS = {"twostep": 0.68, "onestep": 0.28, "cue": 0.02, "et": 0.02}
_SECOND_PARAMETERS = {None: 0.76, "inner intercept": 0.08, "outer intercept": 0.08, "factor": 0.08}
_FLAWS = {None: 0.94, "no root": 0.02, "unidentified": 0.02, "NaN at the start": 0.02}
_PARAMETER_UNITS = {1.0: 0.9, 1e-6: 0.05, 1e6: 0.05}
_MOMENT_UNITS = {1.0: 0.88, 1e-8: 0.04, 1e8: 0.04, 1e-60: 0.02, 1e60: 0.02}
_OVERIDENTIFIED_SHARE = 0.2
_STUDY_SHARE = 0.04
_REFIT_SHARE = 0.15


@dataclasses.dataclass(frozen=True)
class Design:
    """The form of a moment function, and how it is fitted.

    Attributes:
        blocks: Those of h, which are applied in order to a value that depends on the parameters.
        data_blocks: Those of f, which are applied to the column x.
        second_parameter: How a second parameter enters, if there is one.
        flaw: Why the fit should fail, if it should.
        is_expanded: Whether the moments are written as z y - z h, and not as z (y - h). A study
            has a shortcut for each.
        is_refit: Whether the same function is first fitted with other constants, which a cache
            must not remember.
    """

    blocks: tuple[str, ...]
    data_blocks: tuple[str, ...] = ()
    method: str = "twostep"
    second_parameter: str | None = None
    flaw: str | None = None
    parameter_unit: float = 1.0
    moment_unit: float = 1.0
    is_overidentified: bool = False
    is_expanded: bool = False
    is_study: bool = False
    is_refit: bool = False

    @property
    def parameters(self) -> int:
        return 2 if self.second_parameter or self.flaw == "unidentified" else 1

    @property
    def shape(self) -> Shape:
        return max(BLOCKS[name].shape for name in self.blocks)

    def __str__(self) -> str:
        unusual = [
            f"{field.name}={getattr(self, field.name)}"
            for field in dataclasses.fields(self)[2:]
            if getattr(self, field.name) != field.default
        ]
        chain = " > ".join([*self.data_blocks, "times theta", *self.blocks])
        return ", ".join([chain, *unusual])


class Function(NamedTuple):
    """A moment function with its data.

    Attributes:
        earlier: The same function with other constants.
        evaluate: The moments of every row, by JAX alone.
        expected_y: The mean of y given the other columns.
    """

    design: Design
    moments: Moments
    earlier: Moments
    evaluate: Callable[[np.ndarray, Data], Array]
    data: Data
    expected_y: np.ndarray
    start: np.ndarray


def _choose(rng: np.random.Generator, probabilities: dict[_T, float]) -> _T:
    return list(probabilities)[rng.choice(len(probabilities), p=list(probabilities.values()))]


def _choose_blocks(rng: np.random.Generator, count: int) -> tuple[str, ...]:
    frequencies = np.array([block.frequency for block in BLOCKS.values()])
    return tuple(rng.choice(list(BLOCKS), count, p=frequencies / frequencies.sum()).tolist())


def design_for(seed: int) -> Design:
    rng = np.random.default_rng([seed, 0])
    data_count, count = _choose(rng, _BLOCK_COUNTS)
    method = _choose(rng, _METHODS)
    is_study = rng.random() < _STUDY_SHARE
    # In a just-identified model, CUE and ET have nothing of their own to do.
    is_overidentified = rng.random() < _OVERIDENTIFIED_SHARE or method in ("cue", "et")
    return Design(
        blocks=_choose_blocks(rng, count),
        data_blocks=_choose_blocks(rng, data_count),
        method=method,
        second_parameter=_choose(rng, _SECOND_PARAMETERS),
        flaw=_choose(rng, _FLAWS),
        parameter_unit=_choose(rng, _PARAMETER_UNITS),
        moment_unit=_choose(rng, _MOMENT_UNITS),
        is_overidentified=is_overidentified or is_study,
        is_expanded=rng.random() < 0.5,
        is_study=is_study,
        is_refit=rng.random() < _REFIT_SHARE and not is_study,
    )


def _composed(names: tuple[str, ...], rng: np.random.Generator) -> Callable[[Array, Row], Array]:
    """These blocks in turn, each with constants of its own."""
    constants = [
        (float(rng.uniform(0.2, 0.6)), np.sort(rng.uniform(0.05, 0.95, TABLE_SIZE))) for _ in names
    ]

    def apply(u: Array, row: Row) -> Array:
        for name, (a, table) in zip(names, constants, strict=True):
            u = BLOCKS[name].step(u, Inputs(a, table, row["w"], row["k"]))
        return u

    return apply


def _moment_function(design: Design, rng: np.random.Generator) -> Moments:
    """A function of this design, with constants of its own. Its first instrument is 1."""
    f, h = _composed(design.data_blocks, rng), _composed(design.blocks, rng)

    def predict(theta: Array, row: Row) -> Array:
        if design.flaw == "unidentified":
            theta = jnp.full(2, theta.mean())
        u = theta[0] * f(row["x"], row)
        if design.second_parameter == "inner intercept":
            u = u + theta[1]
        u = h(u, row)
        if design.second_parameter == "outer intercept":
            u = u + theta[1]
        if design.second_parameter == "factor":
            u = theta[1] * jnp.exp(u / 2)
        if design.flaw == "no root":
            u = jnp.tanh(u)
        if design.flaw == "NaN at the start":
            u = u + jnp.sqrt(theta[0] - 2)
        return u

    def moments(theta: Array, row: Row) -> Array:
        prediction = predict(theta / design.parameter_unit, row)
        instruments = [1.0, row["x"], row["w"]][: design.parameters + design.is_overidentified]
        z = design.moment_unit * jnp.array(instruments)
        if design.is_expanded:
            return z * row["y"] - z * prediction
        return z * (row["y"] - prediction)

    return moments


def function(seed: int, design: Design | None = None) -> Function:
    """The function of this seed. A `design` replaces the seed's own, as when reducing a failure."""
    design = design or design_for(seed)
    rng = np.random.default_rng([seed, 1])
    rows = rng.choice(_ROWS)
    data = {
        "x": rng.uniform(-0.5, 2.5, rows),
        "w": rng.uniform(0, 1, rows),
        "k": rng.integers(-2, TABLE_SIZE + 2, rows),
        "y": np.zeros(rows),
    }
    noise = NOISE * rng.normal(size=rows)
    truth = design.parameter_unit * rng.uniform(0.4, 0.9, 2)[: design.parameters]
    start = truth * rng.uniform(0.6, 1.4, 2)[: design.parameters]
    earlier, moments = _moment_function(design, rng), _moment_function(design, rng)
    evaluate = jax.jit(jax.vmap(moments, in_axes=(None, 0)))

    # With y at zero the first moment is minus the prediction, which saves compiling that alone.
    prediction = -np.asarray(evaluate(truth, data))[:, 0] / design.moment_unit
    expected_y = np.where(np.isfinite(prediction), prediction, 0.0)
    if design.flaw == "no root":
        expected_y += 3  # beyond the range of tanh
    data["y"] = expected_y + noise
    return Function(design, moments, earlier, evaluate, data, expected_y, start)
