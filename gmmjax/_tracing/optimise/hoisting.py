"""Hoist out of a function of θ and a row the part that needs no θ."""

from typing import NamedTuple

from jax.extend import core

from gmmjax._tracing.jaxprs import Atom, downstream
from gmmjax._tracing.programs import Code, Program
from gmmjax._tracing.transforms.autodiff import differentiable


class Halves(NamedTuple):
    """`after(θ, *before(*row))` is the whole function."""

    before: Program
    after: Program


def split(program: Program) -> Halves:
    """The halves of a program without effects. What reads neither θ nor the row is in both."""
    jaxpr, count = program.code.jaxpr, len(program.constants)
    constants, theta, row = jaxpr.invars[:count], jaxpr.invars[count], jaxpr.invars[count + 1 :]
    of_theta = downstream(jaxpr, [theta])
    of_row_alone = downstream(jaxpr, row) - of_theta
    early = [x for x in jaxpr.eqns if of_theta.isdisjoint(x.outvars)]
    late = [x for x in jaxpr.eqns if of_row_alone.isdisjoint(x.outvars)]

    wanted: list[Atom] = [*(x for equation in late for x in equation.invars), *jaxpr.outvars]
    passed = list(dict.fromkeys(x for x in wanted if isinstance(x, core.Var) and x in of_row_alone))
    before = jaxpr.replace(invars=[*constants, *row], eqns=early, outvars=passed)
    after = jaxpr.replace(invars=[*constants, theta, *passed], eqns=late)
    return Halves(*(differentiable(Program(program.constants, Code(x))) for x in (before, after)))
