"""The building blocks of the generated moment functions.

A block maps a scalar u to another of about the same size. Nearly all are increasing, so that any
composition of them identifies the parameters. A block's name is its description in a report.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special, stats

TABLE_SIZE = 7
_LOOP_TOLERANCE = 1e-13  # a loop's last step is then far too small for differences to notice
_MAX_ITERATIONS = 200  # so that a loop ends wherever the solver strays
_OVERFLOWS = 800.0  # exp overflows above 709.8


class Inputs(NamedTuple):
    """What a block may read besides u. None of it depends on the parameters."""

    a: float  # a Python float in (0.2, 0.6), which the moment function closes over
    table: np.ndarray  # an increasing array in (0, 1), also closed over
    w: Array  # the row's value of a column in (0, 1)
    k: Array  # the row's value of an integer column, which may be out of the table's range


class Shape(enum.IntEnum):
    SMOOTH = 0
    KINKED = 1
    JUMPING = 2


Step = Callable[[Array, Inputs], Array]


class Block(NamedTuple):
    step: Step
    shape: Shape
    frequency: float  # relative to the other blocks; lower for those that are costly to compile


BLOCKS: dict[str, Block] = {}


def block(shape: Shape = Shape.SMOOTH, frequency: float = 1.0) -> Callable[[Step], Step]:
    def register(step: Step) -> Step:
        BLOCKS[step.__name__] = Block(step, shape, frequency)
        return step

    return register


def _iterate(update: Callable[[Array], Array], start: Array) -> Array:
    """Apply `update` until the value stops changing."""

    def is_moving(state: tuple[Array, Array, int]) -> Array:
        new, old, count = state
        return (jnp.abs(new - old) > _LOOP_TOLERANCE) & (count < _MAX_ITERATIONS)

    def advance(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        return update(state[0]), state[0], state[2] + 1

    return lax.while_loop(is_moving, advance, (update(start), start, 0))[0]


# Loops


@block(frequency=0.6)
def while_fixed_point(u: Array, c: Inputs) -> Array:
    return _iterate(lambda v: u + c.a * jnp.cos(v), jnp.zeros_like(u))


@block(frequency=0.6)
def while_decaying_series(u: Array, c: Inputs) -> Array:
    def add_term(state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, term = state
        return total + term, c.a * term

    start = (u, c.a * jnp.tanh(u))
    return lax.while_loop(lambda s: jnp.abs(s[1]) > _LOOP_TOLERANCE, add_term, start)[0]


@block(frequency=0.6)
def while_decaying_ratio(u: Array, c: Inputs) -> Array:
    """Both elements decay towards the fixed point zero, and their ratio stays u."""
    start = jnp.stack([u, jnp.ones_like(u)])
    end = lax.while_loop(lambda v: v[1] > _LOOP_TOLERANCE, lambda v: c.a * v, start)
    return end[0] / end[1]


@block(frequency=0.6)
def while_counted_by_data(u: Array, c: Inputs) -> Array:
    def advance(state: tuple[int, Array]) -> tuple[int, Array]:
        return state[0] + 1, state[1] + 0.1 * c.a * jnp.sin(state[1])

    return lax.while_loop(lambda state: state[0] < c.k, advance, (0, u))[1]


@block()
def fori_loop(u: Array, c: Inputs) -> Array:
    return lax.fori_loop(0, 3, lambda i, v: v + c.a * jnp.tanh(v) / (i + 2), u)


@block(frequency=0.7)
def scan_with_outputs(u: Array, c: Inputs) -> Array:
    def advance(v: Array, entry: Array) -> tuple[Array, Array]:
        return c.a * v + entry * u, jnp.tanh(v)

    last, path = lax.scan(advance, c.w, c.table, reverse=True)
    return last + path.mean()


@block(frequency=0.5)
def associative_scan(u: Array, c: Inputs) -> Array:
    return lax.associative_scan(jnp.add, u * c.table[-3:]).mean()


# Branches


@block()
def cond_on_data(u: Array, c: Inputs) -> Array:
    return lax.cond(c.w > c.a, jnp.arcsinh, lambda v: v + c.a, u)


@block(Shape.KINKED, frequency=0.5)
def cond_whose_branches_meet(u: Array, c: Inputs) -> Array:
    return lax.cond(u > c.w, lambda v: v, lambda v: c.w + c.a * (v - c.w), u)


@block()
def switch_out_of_range(u: Array, c: Inputs) -> Array:
    return lax.switch(c.k, [jnp.arcsinh, lambda v: c.a * v, lambda v: v + c.w], u)


@block(Shape.KINKED, frequency=0.5)
def where_huber(u: Array, c: Inputs) -> Array:
    return u + 0.5 * c.a * jnp.where(jnp.abs(u) < 1, u**2 / 2, jnp.abs(u) - 0.5)


@block()
def piecewise_on_data(u: Array, c: Inputs) -> Array:
    return jnp.piecewise(u, [c.w < 0.3, c.w > 0.8], [lambda v: c.a * v, 1.0, lambda v: v])


# Solvers and linear algebra


@block(frequency=0.5)
def custom_root(u: Array, c: Inputs) -> Array:
    def solve(f: Callable[[Array], Array], start: Array) -> Array:
        return _iterate(lambda v: v - f(v), start)

    def excess(v: Array) -> Array:
        return v + c.a * jnp.sin(v) - u

    return lax.custom_root(excess, jnp.zeros_like(u), solve, lambda g, y: y / g(1.0))


@block(frequency=0.3)
def linalg_solve(u: Array, c: Inputs) -> Array:
    matrix = jnp.array([[c.w, 2.0], [2.0, c.a * jnp.tanh(u)]])
    return jnp.linalg.solve(matrix, jnp.stack([u, u + 1])).sum()


@block(frequency=0.2)
def cholesky(u: Array, c: Inputs) -> Array:
    matrix = jnp.array([[2.0, c.a], [c.a, 2 + jnp.tanh(u)]])
    return u + jnp.linalg.cholesky(matrix)[1, 1] - 1


@block(frequency=0.2)
def eigvalsh(u: Array, c: Inputs) -> Array:
    return u + jnp.linalg.eigvalsh(jnp.array([[u, 1.0], [1.0, c.w]]))[0] * c.a


@block(frequency=0.08)
def optimistix_root(u: Array, c: Inputs) -> Array:
    import optimistix

    def excess(v: Array, target: Array) -> Array:
        return v + c.a * jnp.tanh(v) - target

    solver = optimistix.Newton(rtol=_LOOP_TOLERANCE, atol=_LOOP_TOLERANCE)
    return optimistix.root_find(excess, solver, jnp.zeros_like(u), u, throw=False).value


# Custom derivatives, and functions with only a first derivative


@block()
def custom_jvp(u: Array, c: Inputs) -> Array:
    @jax.custom_jvp
    def f(v: Array) -> Array:
        return v + c.a * jnp.sin(v)

    f.defjvps(lambda tangent, _, v: (1 + c.a * jnp.cos(v)) * tangent)
    return f(u)


@block()
def custom_vjp(u: Array, c: Inputs) -> Array:
    @jax.custom_vjp
    def f(v: Array) -> Array:
        return v + c.a * jnp.arctan(v)

    f.defvjp(lambda v: (f(v), v), lambda v, cotangent: (cotangent * (1 + c.a / (1 + v**2)),))
    return f(u)


@block(frequency=0.15)
def callback_with_custom_jvp(u: Array, c: Inputs) -> Array:
    def in_numpy(f: Callable[[np.ndarray], np.ndarray], v: Array) -> Array:
        shape = jax.ShapeDtypeStruct(v.shape, v.dtype)
        return jax.pure_callback(lambda x: f(np.asarray(x)), shape, v, vmap_method="expand_dims")

    @jax.custom_jvp
    def f(v: Array) -> Array:
        return in_numpy(np.arcsinh, v)

    f.defjvps(lambda tangent, _, v: tangent / in_numpy(lambda x: np.hypot(1, x), v))
    return f(u)


@block(frequency=0.1)
def gamma_cdf_in_its_shape(u: Array, c: Inputs) -> Array:
    return u - stats.gamma.cdf(1 + c.w, 2 + jnp.tanh(u))


@block(frequency=0.1)
def eigvals(u: Array, c: Inputs) -> Array:
    roots = jnp.linalg.eigvals(jnp.array([[jnp.tanh(u), -2.0], [2.0, c.w]]))
    return u + c.a * jnp.sum(roots**2).real / 4 + 1


# Gathers and scatters


@block()
def take_with_modes(u: Array, c: Inputs) -> Array:
    values = u * c.table
    clipped = jnp.take(values, c.k, mode="clip")
    wrapped = jnp.take(values, c.k, mode="wrap")
    filled = jnp.take(values, c.k, mode="fill", fill_value=c.a)
    return (u + clipped + wrapped + filled) / 2


@block()
def index_closed_over_array(u: Array, c: Inputs) -> Array:
    return u * (0.5 + jnp.asarray(c.table)[c.k])


@block()
def dynamic_slices(u: Array, c: Inputs) -> Array:
    """The write may be out of range. gmmjax refuses a read that is."""
    values = lax.dynamic_update_slice(u * c.table, jnp.stack([u, c.w]), (c.k + 1,))
    return lax.dynamic_slice(values, (c.k % 5,), (3,)).mean()


@block()
def at_set(u: Array, c: Inputs) -> Array:
    values = jnp.asarray(c.table).at[c.k].set(u, mode="drop")
    return values.at[c.k - 2].set(u, mode="clip") @ c.table


@block()
def at_add_with_repeats(u: Array, c: Inputs) -> Array:
    places = jnp.stack([c.k, c.k // 2, c.k % 3])
    return jnp.zeros(TABLE_SIZE).at[places].add(u) @ c.table


@block()
def at_apply_and_max(u: Array, c: Inputs) -> Array:
    """JAX cannot differentiate `apply`, so it is given data only."""
    values = jnp.asarray(c.table).at[c.k].apply(jnp.exp).at[c.k // 2].max(c.w)
    return u * (0.3 + values.mean())


@block(Shape.KINKED, frequency=0.5)
def at_min(u: Array, c: Inputs) -> Array:
    return u + c.a * jnp.asarray(c.table).at[c.k].min(u).sum()


# Orderings and tables


@block(Shape.KINKED, frequency=0.6)
def sort(u: Array, c: Inputs) -> Array:
    return jnp.sort(jnp.stack([u, c.w, c.a * u])) @ c.table[-3:]


@block(Shape.KINKED)
def max_and_clip(u: Array, c: Inputs) -> Array:
    return jnp.max(u * c.table) + c.a * jnp.clip(u, -c.w, 1.0) + 0.3 * u


@block()
def cumsum_and_cumprod(u: Array, c: Inputs) -> Array:
    return jnp.cumsum(u * c.table)[3] + jnp.cumprod(1 + c.table[:3] * jnp.tanh(u))[-1] - 1


@block(Shape.KINKED, frequency=0.5)
def interp(u: Array, c: Inputs) -> Array:
    return 0.5 * u + jnp.interp(u, np.linspace(-1, 2, TABLE_SIZE), c.table)


@block()
def digitize_data(u: Array, c: Inputs) -> Array:
    return u * (0.5 + jnp.digitize(c.w, c.table) / TABLE_SIZE)


@block()
def polynomial(u: Array, c: Inputs) -> Array:
    return u + c.a * jnp.polyval(c.table[:3], jnp.tanh(u))


# Special functions


@block()
def erf_and_its_inverse(u: Array, c: Inputs) -> Array:
    return 0.5 * u + special.erfinv(c.a * special.erf(u)) - c.a * special.erfc(u)


@block(frequency=0.5)
def log_normal_cdf(u: Array, c: Inputs) -> Array:
    return 0.5 * u + c.a * stats.norm.logcdf(u)


@block(frequency=0.5)
def log_gamma(u: Array, c: Inputs) -> Array:
    return u + special.gammaln(2 + c.w + jnp.tanh(u))


@block(frequency=0.2)
def incomplete_gamma(u: Array, c: Inputs) -> Array:
    return u + special.gammainc(1 + c.w, 2 + jnp.tanh(u))


@block(frequency=0.3)
def bessel(u: Array, c: Inputs) -> Array:
    return u + special.i0e(2 + jnp.tanh(u))


@block()
def powers_and_logarithms(u: Array, c: Inputs) -> Array:
    return 0.5 * u + jnp.log1p(jnp.exp(u)) ** c.a - jnp.expm1(-c.w) * lax.rsqrt(4 + u**2)


@block(frequency=0.5)
def complex_exponential(u: Array, c: Inputs) -> Array:
    return u + c.a * jnp.exp(1j * u - c.w).imag


# Nested transformations, and blocks in which the parameters stay linear


@block()
def nested_jit(u: Array, c: Inputs) -> Array:
    return jax.jit(lambda v: v + jax.jit(lambda s: c.a * jnp.tanh(s + c.w))(v))(u)


@block()
def checkpoint(u: Array, c: Inputs) -> Array:
    return jax.checkpoint(lambda v: v + c.a * jax.nn.sigmoid(v * c.table).mean())(u)


@block()
def inner_gradient(u: Array, c: Inputs) -> Array:
    return jax.grad(lambda v: v**2 / 2 + c.a * jnp.sqrt(1 + v**2))(u)


@block(frequency=2.0)
def affine(u: Array, c: Inputs) -> Array:
    return (u - c.w) / (0.5 + c.a)


# Extreme values. Some overflow or underflow as written, and not once they are simplified.


@block(frequency=0.3)
def log_of_overflowing_exp(u: Array, c: Inputs) -> Array:
    return jnp.log(jnp.exp(u + _OVERFLOWS * c.w)) - _OVERFLOWS * c.w


@block(frequency=0.3)
def overflowing_exp_times_its_inverse(u: Array, c: Inputs) -> Array:
    return u * (jnp.exp(_OVERFLOWS * c.w) * jnp.exp(-_OVERFLOWS * c.w))


@block(frequency=0.6)
def logsumexp_of_huge_values(u: Array, c: Inputs) -> Array:
    return special.logsumexp(u * c.table + _OVERFLOWS) - _OVERFLOWS - 2


@block(frequency=0.6)
def sigmoid_in_its_tails(u: Array, c: Inputs) -> Array:
    return u + jax.nn.sigmoid(u + 2 * _OVERFLOWS * (c.w - 0.5))


@block(frequency=0.6)
def underflowing_term(u: Array, c: Inputs) -> Array:
    return u + c.a * jnp.exp(-_OVERFLOWS * c.w - u**2)


@block(frequency=0.3)
def ratio_of_subnormals(u: Array, c: Inputs) -> Array:
    """exp is subnormal between -708.4 and -745.1."""
    density = jnp.exp(-700 - 12 * c.w)
    return u * (density / (density + jnp.exp(-701 - 12 * c.w)))


@block(frequency=0.6)
def huge_then_tiny_factor(u: Array, c: Inputs) -> Array:
    return jnp.sqrt((1e150 * (u + 4)) ** 2 + (1e150 * c.w) ** 2) * 1e-150 - 4


@block(frequency=0.6)
def nan_in_unused_branch_of_data(u: Array, c: Inputs) -> Array:
    return u + jnp.where(c.w > c.a, jnp.sqrt(c.w - c.a), 0.0)


@block(frequency=0.6)
def nan_in_unused_branch_of_parameters(u: Array, c: Inputs) -> Array:
    """Forward differentiation discards the NaN, and reverse differentiation does not."""
    return jnp.where(c.w > c.a, u * jnp.sqrt(c.w - c.a) + u, u)


# Jumps


@block(Shape.JUMPING, frequency=0.12)
def indicator(u: Array, c: Inputs) -> Array:
    return 2.0 * (u > 2 * c.w - 0.5)


@block(Shape.JUMPING, frequency=0.12)
def digitize(u: Array, c: Inputs) -> Array:
    return 0.3 * u + 0.3 * jnp.digitize(u, 3 * c.table - 1)


@block(Shape.JUMPING, frequency=0.12)
def floor(u: Array, c: Inputs) -> Array:
    return jnp.floor(2 * u + c.w) / 2


@block(Shape.JUMPING, frequency=0.12)
def argmax(u: Array, c: Inputs) -> Array:
    return 1.0 * jnp.argmax(jnp.stack([c.w, u, 2 * u - 1]))


@block(Shape.JUMPING, frequency=0.12)
def while_stopping_early(u: Array, c: Inputs) -> Array:
    return u + c.a * lax.while_loop(lambda v: v > 0.5, lambda v: v / 2, jnp.tanh(u) + 1)
