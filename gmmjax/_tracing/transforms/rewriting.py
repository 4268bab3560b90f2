"""Change the operations of a jaxpr, at every depth."""

from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import jax
from jax.extend import core

from gmmjax._tracing.jaxprs import inner_jaxpr
from gmmjax._tracing.primitives import Kind, kind_of

#: Changes one jaxpr, whose nested ones are done. It keeps the types of inputs and outputs.
Rule: TypeAlias = Callable[[core.Jaxpr], core.Jaxpr]


def calling(function: Callable[..., Any], equation: core.JaxprEqn) -> core.JaxprEqn:
    """An operation with the inputs and outputs of another, that calls this function."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*(x.aval for x in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def with_equations(jaxpr: core.Jaxpr, equations: list[core.JaxprEqn]) -> core.Jaxpr:
    return jaxpr if _are_same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)


def each_rewritten(
    jaxpr: core.Jaxpr, change: Callable[[core.JaxprEqn], core.JaxprEqn]
) -> core.Jaxpr:
    """`rewritten`, for a rule that looks at one operation at a time."""
    return rewritten(jaxpr, lambda part: with_equations(part, list(map(change, part.eqns))))


def rewritten(jaxpr: core.Jaxpr, rule: Rule) -> core.Jaxpr:
    """Apply a rule to the nested jaxprs and then to this one.

    What does not change stays the same object, and so does what is shared. JAX's caches and its
    lowering both rely on that.
    """
    done: dict[int, Any] = {}

    def visit(value: Any) -> Any:  # an operation's parameter can be of any type
        if isinstance(value, tuple):
            parts = tuple(map(visit, value))
            return value if _are_same(parts, value) else getattr(value, "_make", tuple)(parts)
        if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return value
        if id(value) not in done:
            done[id(value)] = of_jaxpr(value)
        return done[id(value)]

    def of_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
        # Another operation may rely on the very jaxprs that it holds, as Equinox's do.
        if kind_of(equation) is Kind.UNKNOWN:
            return equation
        params = {name: visit(value) for name, value in equation.params.items()}
        is_same = _are_same(params.values(), equation.params.values())
        return equation if is_same else equation.replace(params=params)

    def of_jaxpr(value: Any) -> Any:
        if (inner := inner_jaxpr(value)) is not value:
            return value if visit(inner) is inner else value.replace(jaxpr=visit(inner))
        return rule(with_equations(value, [of_equation(x) for x in value.eqns]))

    return visit(jaxpr)


def _are_same(new: Collection[object], old: Collection[object]) -> bool:
    return len(new) == len(old) and all(a is b for a, b in zip(new, old, strict=True))
