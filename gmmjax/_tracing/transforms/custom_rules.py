"""Read what the custom derivative rules in a program compute, by tracing its derivatives."""

import functools
from collections.abc import Hashable, Sequence

import jax
from jax import Array
from jax.extend import core, linear_util

from gmmjax._numerics.arrays import holds_floats
from gmmjax._tracing.jaxprs import (
    HIGH_LEVEL,
    AnyJaxpr,
    FlatFunction,
    inner_jaxpr,
    is_float,
    primitive_names,
    shape_of,
    with_some_given,
)
from gmmjax._tracing.keys import parameters_key
from gmmjax._tracing.origins import has_users_batching_rule, is_library_source, outside_libraries
from gmmjax._tracing.primitives import known_name
from gmmjax._tracing.programs import Rules
from gmmjax._tracing.retracing import afresh, traced_afresh
from gmmjax._tracing.transforms.rewriting import each_rewritten

CUSTOM = {"custom_vjp_call", "custom_jvp_call", HIGH_LEVEL}
_HIGHEST_ORDER = 4  # a fit takes two derivatives of the moments, and its Hessian takes two more


def float_outputs(
    function: FlatFunction, args: Sequence[Array], varying: Sequence[int]
) -> FlatFunction:
    """The float outputs as a function of the arguments at `varying`."""

    restricted = with_some_given(function, args, varying)
    return lambda *values: list(filter(holds_floats, restricted(*values)))


def derivative_of(
    called: AnyJaxpr, forward: bool, varying: Sequence[int] | None = None
) -> core.ClosedJaxpr | None:
    """The jaxpr of the derivative in one mode, or `None` if JAX cannot take it.

    Args:
        varying: The arguments to take it in. The default is all the floats.
    """
    jaxpr, constants = inner_jaxpr(called), getattr(called, "consts", ())
    if varying is None:
        varying = [i for i, x in enumerate(jaxpr.invars) if holds_floats(shape_of(x))]

    def derivative(*args: Array) -> Sequence[Array]:
        function = float_outputs(
            functools.partial(jax.core.eval_jaxpr, jaxpr, constants), args, varying
        )
        point = [args[i] for i in varying]
        if forward:
            return jax.jvp(function, point, point)[1]
        out, pull_back = jax.vjp(function, *point)
        return pull_back(out)

    try:
        with afresh():  # this calls the user's derivative rules
            traced = jax.make_jaxpr(derivative)(*(x.aval for x in jaxpr.invars))
    except (TypeError, ValueError, RuntimeError):
        return None
    # Under `jit` a forward derivative of a `custom_vjp` traces, and fails only when it is run.
    return None if "custom_lin" in primitive_names(traced) else traced


def as_jaxpr(like: core.Jaxpr, equation: core.JaxprEqn) -> core.Jaxpr:
    """One operation as a function of its variables."""
    variables = [x for x in equation.invars if not isinstance(x, core.Literal)]
    return like.replace(
        invars=list(dict.fromkeys(variables)),
        outvars=equation.outvars,
        eqns=[equation],
        effects=equation.effects,
    )


def _users_rule(equation: core.JaxprEqn) -> str | None:
    """Where a custom operation's derivative rule is written, unless that is in JAX or gmmjax."""
    if equation.primitive.name == HIGH_LEVEL:
        kind = type(equation.params["_prim"])
        return None if kind.__module__.startswith("jax.") else kind.__qualname__
    rule = equation.params.get("jvp_jaxpr_fun") or equation.params["bwd"]
    source = rule.debug_info.func_src_info
    # `defjvps` and `custom_gradient` wrap the user's rules in a function of this file of JAX's.
    is_wrapped = "custom_derivatives.py" in source
    return None if is_library_source(source) and not is_wrapped else source


def calls_with_users_rules(jaxpr: AnyJaxpr) -> list[tuple[Hashable, core.JaxprEqn]]:
    """The operations with a rule that the user may have written, each with what identifies it."""
    calls: list[tuple[Hashable, core.JaxprEqn]] = []
    for equation in outside_libraries(jaxpr):
        if equation.primitive.name in CUSTOM and (source := _users_rule(equation)) is not None:
            calls.append(((source, parameters_key(equation)), equation))
    return calls


def _shown_derivative(
    jaxpr: core.Jaxpr, varying: Sequence[int] | None = None
) -> core.ClosedJaxpr | None:
    return derivative_of(jaxpr, "custom_vjp_call" not in primitive_names(jaxpr), varying)


def rules_of(jaxpr: core.Jaxpr, theta: int) -> Rules:
    """The derivatives that show what the custom rules in a jaxpr compute.

    A rule can call functions with rules of their own, which a higher derivative uses. They are
    followed until they only repeat those of a lower order.

    Args:
        theta: The position of θ among the arguments.
    """
    if not CUSTOM.intersection(primitive_names(jaxpr)):
        return ()
    rules: list[core.ClosedJaxpr | None] = []
    calls = calls_with_users_rules(jaxpr)
    # A rule that is told which operands vary may have a formula of its own for θ alone.
    is_told = any(equation.params.get("symbolic_zeros", True) for _, equation in calls)
    if is_told and any(map(is_float, jaxpr.invars[theta : theta + 1])):
        rules.append(_shown_derivative(jaxpr, [theta]))
    pending, seen = [jaxpr], {key for key, _ in calls}
    for _ in range(_HIGHEST_ORDER):
        found = list(map(_shown_derivative, pending))
        rules += found
        calls = [call for x in found if x is not None for call in calls_with_users_rules(x)]
        pending = [as_jaxpr(jaxpr, equation) for key, equation in calls if key not in seen]
        seen.update(key for key, _ in calls)
    return tuple(rules)


def has_late_rules(jaxpr: core.Jaxpr) -> bool:
    """Whether the derivative in θ will call a rule of the user's again, after `rules_of` has traced
    it. JAX keeps the trace only of a `custom_jvp`."""
    return any(x.primitive.name != "custom_jvp_call" for _, x in calls_with_users_rules(jaxpr))


def _with_fresh_rule(equation: core.JaxprEqn) -> core.JaxprEqn:
    if has_users_batching_rule(equation) and known_name(equation):
        batched = traced_afresh(equation.params["rule"])
        return equation.replace(params=equation.params | {"rule": batched})
    if known_name(equation) != "custom_jvp_call" or not equation.params["symbolic_zeros"]:
        return equation
    if _users_rule(equation) is None:
        return equation
    rule = equation.params["jvp_jaxpr_fun"]
    rule = linear_util.wrap_init(traced_afresh(rule.call_wrapped), debug_info=rule.debug_info)
    return equation.replace(params=equation.params | {"jvp_jaxpr_fun": rule})


def with_fresh_rules(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """JAX traces a `custom_vmap` rule for each batch, and a rule with `symbolic_zeros` for each set
    of operands that vary, whenever that comes up. This makes them see the user's globals as they
    then are."""
    return each_rewritten(jaxpr, _with_fresh_rule)
