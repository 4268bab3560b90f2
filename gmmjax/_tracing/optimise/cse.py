"""Common subexpression elimination, as of the first steps of two fits to one sample.

XLA merges repeated arithmetic, but not repeated factorisations, loops or branches, nor anything
that follows from them.
"""

from collections.abc import Hashable, Sequence

from jax.extend import core

from gmmjax._tracing.jaxprs import Atom, inner_jaxpr
from gmmjax._tracing.keys import signature
from gmmjax._tracing.primitives import known_name
from gmmjax._tracing.transforms.rewriting import rewritten

_LONG_CALL = 100  # operations; a fit has more, and a function of `jax.numpy` has fewer


def _is_long_call(equation: core.JaxprEqn) -> bool:
    is_call = known_name(equation) == "jit"
    return is_call and len(inner_jaxpr(equation.params["jaxpr"]).eqns) >= _LONG_CALL


class _Merger:
    """Collects operations, leaving out each that repeats an earlier one."""

    def __init__(self) -> None:
        self.equations: list[core.JaxprEqn] = []
        self._results: dict[Hashable, list[Atom]] = {}

    def run(self, jaxpr: core.Jaxpr, inputs: Sequence[Atom]) -> list[Atom]:
        values: dict[core.Var, Atom] = dict(zip(_inputs(jaxpr), inputs, strict=True))

        def read(atom: Atom) -> Atom:
            return atom if isinstance(atom, core.Literal) else values[atom]

        for equation in jaxpr.eqns:
            handle = self._inline if _is_long_call(equation) else self._add
            results = handle(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _inline(self, call: core.JaxprEqn, operands: list[Atom]) -> list[Atom]:
        closed = call.params["jaxpr"]
        body = inner_jaxpr(closed)
        pairs = zip(closed.consts, body.constvars, strict=True)
        return self.run(body, [*(core.Literal(value, x.aval) for value, x in pairs), *operands])

    def _add(self, equation: core.JaxprEqn, operands: list[Atom]) -> list[Atom]:
        # A function may be inlined twice, so its variables cannot be kept.
        results = [core.Var(x.aval) for x in equation.outvars]
        equation = equation.replace(invars=operands, outvars=results)
        key = object() if equation.effects else signature(equation, lambda variable: variable)
        if key not in self._results:
            self._results[key] = list(results)
            self.equations.append(equation)
        return self._results[key]


def _inputs(jaxpr: core.Jaxpr) -> list[core.Var]:
    return [*jaxpr.constvars, *jaxpr.invars]


def _merged(jaxpr: core.Jaxpr, inputs: Sequence[core.Var] | None = None) -> core.Jaxpr:
    if jaxpr.effects:  # those of a `jax.Ref` name the operations' own inputs
        return jaxpr
    merger = _Merger()
    outputs = merger.run(jaxpr, inputs or _inputs(jaxpr))
    return jaxpr.replace(eqns=merger.equations, outvars=outputs)


def without_repeats(jaxpr: core.Jaxpr, equal_to: Sequence[int]) -> core.Jaxpr:
    """The same function, with no operation repeated. It must not be differentiated afterwards.

    Args:
        equal_to: For each of the first inputs, the position of one that it is sure to equal.
    """
    inputs = [*(jaxpr.invars[i] for i in equal_to), *jaxpr.invars[len(equal_to) :]]
    return rewritten(_merged(jaxpr, inputs), _merged)
