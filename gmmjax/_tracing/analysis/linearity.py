"""Find the elements of θ in which a program is affine, whatever the others are.

An array that only holds elements of θ is followed element by element, so that `b[0]` and `b[1]` are
told apart. Of any other array, only the set of elements that it depends on is kept.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.extend import core

from gmmjax._numerics.arrays import is_traced
from gmmjax._tracing.interpreter.translation import BUILDERS
from gmmjax._tracing.jaxprs import (
    CALLED,
    AnyJaxpr,
    Atom,
    inner_jaxpr,
    is_complex,
    is_float,
    is_precise_float,
    scan_layout,
    shape_of,
)
from gmmjax._tracing.primitives import Kind, kind_of, known_name
from gmmjax._tracing.programs import Program

_MAX_FOLLOWED = 4096  # elements of one array
_NO_ELEMENT = -1

_Elements: TypeAlias = frozenset[int]


class Linearity(NamedTuple):
    """The linear elements, and whether their coefficients depend on none of the others."""

    positions: tuple[int, ...] = ()
    is_additive: bool = True


class _Value(NamedTuple):
    elements: _Elements = frozenset()
    #: For floats, the element of θ in each place. For an index, its value. `None` if not known.
    array: np.ndarray | None = None


def _constant(value: object, atom: Atom) -> _Value:
    dtype = getattr(atom.aval, "dtype", None)
    is_index = isinstance(dtype, np.dtype) and dtype.kind in "biu"
    if not is_index or is_traced(value) or shape_of(atom).size > _MAX_FOLLOWED:
        return _Value()
    if not getattr(value, "is_fully_addressable", True):
        return _Value()
    return _Value(array=np.asarray(value, dtype))


def _moves_elements(equation: core.JaxprEqn, inputs: Sequence[_Value]) -> bool:
    """Whether each float in its results is an element of θ or of another operand."""
    fill = equation.params.get("fill_value")
    has_own_value = fill is not None and fill >= 0  # which would be read as a position
    return kind_of(equation) is Kind.MOVE and not has_own_value and any(x.elements for x in inputs)


def _in_numpy(equation: core.JaxprEqn, inputs: Sequence[_Value]) -> list[np.ndarray] | None:
    """The arrays of its results, if it moves elements of θ or computes an index."""
    name, arrays = known_name(equation), []
    atoms = [*equation.invars, *equation.outvars]
    if name not in BUILDERS or any(getattr(x.aval, "size", 0) > _MAX_FOLLOWED for x in atoms):
        return None
    if any(map(is_complex, atoms)):  # positions are kept as real numbers
        return None
    if any(map(is_float, atoms)) and not _moves_elements(equation, inputs):
        return None
    for value, atom in zip(inputs, equation.invars, strict=True):
        if is_float(atom) and not value.elements:
            arrays.append(np.full(shape_of(atom).shape, _NO_ELEMENT, shape_of(atom).dtype))
        elif value.array is None:
            return None
        else:
            arrays.append(value.array)
    if (operation := BUILDERS[name](equation)) is None:
        return None
    results = operation(*arrays)
    return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))


def _held(array: np.ndarray) -> _Value:
    if array.dtype.kind != "f":
        return _Value(array=array)
    return _Value(frozenset(array[array >= 0].astype(int).tolist()), array)


class _LinearityReader:
    """Collects the elements that enter some operation nonlinearly, and the pairs of sets whose
    elements multiply one another."""

    def __init__(self) -> None:
        self.nonlinear: set[int] = set()
        self.products: list[tuple[_Elements, _Elements]] = []

    def run(self, called: AnyJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = inner_jaxpr(called)
        constants = map(_constant, getattr(called, "consts", ()), jaxpr.constvars)
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

        def read(atom: Atom) -> _Value:
            return _constant(atom.val, atom) if isinstance(atom, core.Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self._results(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _results(self, equation: core.JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        name, kind, count = known_name(equation), kind_of(equation), len(equation.outvars)
        elements = frozenset().union(*(x.elements for x in inputs))
        gives_floats = all(map(is_precise_float, equation.outvars))
        if gives_floats or not elements:
            with contextlib.suppress(IndexError):  # which `check_indices` explains
                if (arrays := _in_numpy(equation, inputs)) is not None:
                    return list(map(_held, arrays))
        if not elements:
            return [_Value()] * count
        if name in CALLED:
            return self.run(equation.params[CALLED[name]], inputs)
        if name == "scan":
            return self._scanned(equation, inputs)
        if kind is Kind.BILINEAR or name == "div":
            self.products.append((inputs[0].elements, inputs[1].elements))
            self.nonlinear |= inputs[1].elements if name == "div" else frozenset()
        elif kind not in (Kind.MOVE, Kind.LINEAR) or not gives_floats:
            self.nonlinear |= elements
        elif moving := [
            x for x, atom in zip(inputs, equation.invars, strict=True) if not is_float(atom)
        ]:
            self.products += [(x.elements, elements) for x in moving]  # an index, or a predicate
        return [_Value(elements)] * count

    def _scanned(self, equation: core.JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        constants, carried = scan_layout(equation)
        changing = [_Value(x.elements) for x in inputs[constants:]]
        while True:
            results = self.run(equation.params["jaxpr"], [*inputs[:constants], *changing])
            state = [
                _Value(a.elements | b.elements)
                for a, b in zip(changing[:carried], results, strict=False)
            ]
            if state == changing[:carried]:
                return [*state, *(_Value(x.elements) for x in results[carried:])]
            changing[:carried] = state


def linear_elements(program: Program, allowed: Sequence[bool]) -> Linearity:
    """A set of the `allowed` elements in which all outputs are affine together."""
    jaxpr, count = program.code.jaxpr, len(program.constants)
    theta = shape_of(jaxpr.invars[count])
    inputs = [
        *map(_constant, program.constants, jaxpr.invars),
        _held(np.arange(theta.size, dtype=theta.dtype)),
    ]
    reader = _LinearityReader()
    outputs = reader.run(jaxpr, inputs + [_Value()] * (len(jaxpr.invars) - len(inputs)))
    used = frozenset().union(*(x.elements for x in outputs))
    linear = {i for i in used - reader.nonlinear if allowed[i]}
    for left, right in reader.products:
        linear -= left & right
    for left, right in reader.products:  # of two that multiply each other, the larger set stays
        linear -= min(left & linear, right & linear, key=len)
    is_additive = not any((a | b) & linear for a, b in reader.products if a and b)
    return Linearity(tuple(sorted(linear)), is_additive)
