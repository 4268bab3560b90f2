"""Moments for a small sample that is evaluated very often, with its fixed part computed once."""

import dataclasses
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from gmmjax._moments.base import Moments
from gmmjax._moments.differenced import Differenced
from gmmjax._moments.kinds import FunctionMoments, InstrumentedMoments
from gmmjax._numerics.arrays import replace
from gmmjax._tracing.optimise.barriers import stored
from gmmjax._tracing.optimise.hoisting import split
from gmmjax._tracing.optimise.terms import Term, as_terms
from gmmjax._tracing.programs import Program

_MAX_STORED = 2**22  # numbers; beyond the cache, computing them again is no slower


class Factored(FunctionMoments):
    """Moments whose sums and combinations are taken term by term. See `optimise/terms.py`."""

    factors: Program
    varies: tuple[bool, ...] = eqx.field(static=True)
    terms: tuple[Term, ...] = eqx.field(static=True)

    def _terms(self, theta: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Each term's moments, its vector, and its number in each row. The vector has a column
        for each row if it varies, and a single element if all of its elements are equal."""

        def one(row: tuple[Array, ...]) -> list[Array]:
            return [jnp.ravel(x) for x in self.factors(theta, *row)]

        axes = [-1 if varies else None for varies in self.varies]
        values = jax.vmap(one, self.row_axis, axes, axis_size=self.rows)(self.data)
        for term in self.terms:
            number = jnp.full(self.rows, term.sign, float)
            for index in term.multipliers:
                number *= values[index][0]
            for index in term.divisors:
                number /= values[index][0]
            yield slice(term.first, term.first + term.length), values[term.vector], number

    def sums(self, theta: Array, weights: Array) -> Array:
        sums = jnp.zeros(self.count)
        for where, vector, number in self._terms(theta):
            factor = number * weights
            part = vector @ factor if vector.ndim > 1 else vector * factor.sum()
            part = jnp.broadcast_to(part, where.stop - where.start)
            sums += jnp.pad(part, (where.start, self.count - where.stop))
        return sums

    def combined(self, theta: Array, coefficients: Array) -> Array:
        if coefficients.ndim > 1:
            return super().combined(theta, coefficients)
        series = jnp.zeros(self.rows)
        for where, vector, number in self._terms(theta):
            own = coefficients[where]
            series += number * ((own.sum(keepdims=True) if len(vector) == 1 else own) @ vector)
        return series


def _factored(moments: FunctionMoments, program: Program) -> FunctionMoments:
    found = None if isinstance(moments, InstrumentedMoments) else as_terms(program)
    if found is None:
        return moments
    fields = {field.name: getattr(moments, field.name) for field in dataclasses.fields(moments)}
    return Factored(**fields, factors=found.program, varies=found.varies, terms=found.terms)


def precomputed(moments: Moments) -> Moments:
    """The same moments, with all that the user's function computes without θ computed once.

    It is stored with the rows along the last axis, as contributions are, so that no evaluation
    has to transpose it. Rows can no longer be taken from the result.
    """
    if not isinstance(moments, FunctionMoments) or moments.is_whole:
        return moments
    if moments.block_rows is not None or moments.row_axis:
        return moments
    wrapper = moments.program if isinstance(moments.program, Differenced) else None
    program = moments.program if wrapper is None else wrapper.program
    if not isinstance(program, Program) or program.code.jaxpr.effects:
        return moments
    before, after = split(program)
    if moments.rows * sum(x.size for x in before.code.outputs) > _MAX_STORED:
        return moments
    values = jax.vmap(lambda row: before(*row), out_axes=-1, axis_size=moments.rows)(moments.data)
    moments = replace(moments, program=after, data=tuple(map(stored, values)), row_axis=-1)
    if wrapper is not None:
        return replace(moments, program=replace(wrapper, program=after))
    return _factored(moments, after)
