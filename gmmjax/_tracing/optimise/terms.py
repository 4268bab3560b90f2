"""Read a vector that a program returns as a sum of terms, each a vector times some numbers.

Most moments end so: instruments times a residual, or products of the data less a model's
prediction. A sum over rows can then be taken term by term, and the derivatives of a term touch only
the factor that depends on θ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.extend import core

from gmmjax._tracing.jaxprs import Atom, downstream, reorders_axes, shape_of
from gmmjax._tracing.primitives import known_name
from gmmjax._tracing.programs import Code, Program
from gmmjax._tracing.transforms.autodiff import differentiable

_MAX_TERMS = 8  # each takes its own kernels
_MAX_DEPTH = 12  # operations from the output, which also bounds the search
_SAME_ELEMENTS = {"reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "copy"}


class _TermVariables(NamedTuple):
    """A term, as the variables of the jaxpr that it is made of."""

    first: int
    length: int
    vector: Atom  # a single number stands for that many copies of itself
    sign: int = 1
    multipliers: tuple[Atom, ...] = ()
    divisors: tuple[Atom, ...] = ()


class Term(NamedTuple):
    """Where a term goes, and which outputs of the `Terms.program` it is made of."""

    first: int
    length: int
    sign: int
    vector: int
    multipliers: tuple[int, ...]
    divisors: tuple[int, ...]


class Terms(NamedTuple):
    program: Program  # of θ and a row
    varies: tuple[bool, ...]  # whether each of its outputs differs between rows
    terms: tuple[Term, ...]


def _size(atom: Atom) -> int:
    return shape_of(atom).size


class _Reader:
    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.producers = {x: equation for equation in jaxpr.eqns for x in equation.outvars}

    def terms(self, atom: Atom, first: int, length: int, depth: int) -> list[_TermVariables]:
        """The terms of an array that fills `length` places from `first` on."""
        producer = self.producers.get(atom) if isinstance(atom, core.Var) else None
        if producer is not None and _size(atom) > 1 and depth < _MAX_DEPTH:
            is_real = all(jnp.issubdtype(shape_of(x).dtype, jnp.floating) for x in producer.invars)
            found = self._of_operation(producer, first, length, depth + 1) if is_real else []
            if 0 < len(found) <= _MAX_TERMS:
                return found
        return [_TermVariables(first, length, atom)]

    def _of_operation(
        self, producer: core.JaxprEqn, first: int, length: int, depth: int
    ) -> list[_TermVariables]:
        name, operands = known_name(producer), producer.invars
        if name == "concatenate" and producer.params["dimension"] == 0:
            found = []
            for operand in operands:
                found += self.terms(operand, first, _size(operand), depth)
                first += _size(operand)
            return found
        if any(_size(x) not in (1, length) for x in operands):
            return []

        def of(operand: Atom) -> list[_TermVariables]:
            return self.terms(operand, first, length, depth)

        def negated(operand: Atom) -> list[_TermVariables]:
            return [x._replace(sign=-x.sign) for x in of(operand)]

        if name in _SAME_ELEMENTS:
            is_rounded = shape_of(operands[0]).dtype != shape_of(producer.outvars[0]).dtype
            return [] if is_rounded or reorders_axes(producer) else of(operands[0])
        if name == "neg":
            return negated(operands[0])
        if name in ("add", "sub"):
            return of(operands[0]) + (of if name == "add" else negated)(operands[1])
        if name == "div" and _size(operands[1]) == 1:
            return [x._replace(divisors=(*x.divisors, operands[1])) for x in of(operands[0])]
        if name == "mul" and min(map(_size, operands)) == 1:
            number, vector = sorted(operands, key=_size)
            return [x._replace(multipliers=(*x.multipliers, number)) for x in of(vector)]
        return []


def as_terms(program: Program) -> Terms | None:
    """The terms of the only output of a program of θ and a row, if it has any such form."""
    jaxpr = program.code.jaxpr
    (output,) = jaxpr.outvars
    found = _Reader(jaxpr).terms(output, 0, _size(output), 0)
    if len(found) == 1 and not found[0].multipliers and not found[0].divisors:
        return None
    factors: list[Atom] = []

    def position(atom: Atom) -> int:
        factors.append(atom)
        return len(factors) - 1

    terms = tuple(
        Term(
            first=x.first,
            length=x.length,
            sign=x.sign,
            vector=position(x.vector),
            multipliers=tuple(map(position, x.multipliers)),
            divisors=tuple(map(position, x.divisors)),
        )
        for x in found
        if x.length
    )
    of_row = downstream(jaxpr, jaxpr.invars[len(program.constants) + 1 :])
    varies = tuple(isinstance(x, core.Var) and x in of_row for x in factors)
    code = Code(jaxpr.replace(outvars=factors))
    return Terms(differentiable(Program(program.constants, code)), varies, terms)
