"""What is known of each of JAX's primitives, the operations of which a jaxpr is made.

Every analysis and rewrite asks `kind_of` or `known_name` before it reads an operation. A primitive
that is not listed here, or that has a parameter which is not, is `Kind.UNKNOWN`. It then may jump,
may call LAPACK, may lack a second derivative, and is left to XLA. A test fails when JAX has one.
"""

import enum
import sys
from typing import NamedTuple

from jax.extend import core

#: The only primitive of our own: see `workarounds/lapack_deadlock.py`.
GUARD_NAME = "one_matrix_at_a_time"


class Kind(enum.Enum):
    #: Only moves the elements of its float operands, given any index.
    MOVE = enum.auto()
    #: Linear in its float operands together, given any index or predicate.
    LINEAR = enum.auto()
    #: Linear in each of its two operands.
    BILINEAR = enum.auto()
    #: Of real operands, it has derivatives of every order wherever it is finite.
    SMOOTH = enum.auto()
    #: Continuous, with corners.
    KINK = enum.auto()
    #: Constant between its jumps.
    STEP = enum.auto()
    #: Smooth between its jumps.
    PIECEWISE_SMOOTH = enum.auto()
    #: Its first result is sorted, and the others follow that order.
    SORT = enum.auto()
    #: Calls the jaxprs among its parameters.
    NESTED = enum.auto()
    #: Nothing is assumed of its values, but its parameters say all that it computes.
    OPAQUE = enum.auto()
    UNKNOWN = enum.auto()


class _Entry(NamedTuple):
    kind: Kind
    parameters: frozenset[str] | None  # `None` if nothing reads them


_ENTRIES: dict[str, _Entry] = {}
# These say where a result is stored, and change no value.
_PLACEMENT = ("sharding", "out_sharding")


def _classify(kind: Kind, names: str, parameters: str = "") -> None:
    """The parameters are those of any supported version of JAX."""
    allowed = None if kind is Kind.OPAQUE else frozenset((*parameters.split(), *_PLACEMENT))
    _ENTRIES.update(dict.fromkeys(names.split(), _Entry(kind, allowed)))


_SCATTER = "dimension_numbers indices_are_sorted mode unique_indices update_consts update_jaxpr"
_WINDOW = "base_dilation padding window_dilation window_dimensions window_strides"
_PRODUCT = "dimension_numbers precision preferred_element_type"

_classify(Kind.MOVE, "copy dynamic_update_slice")
_classify(Kind.MOVE, "broadcast_in_dim", "broadcast_dimensions shape")
_classify(Kind.MOVE, "concatenate", "dimension")
_classify(Kind.MOVE, "convert_element_type", "new_dtype weak_type")
_classify(Kind.MOVE, "dynamic_slice", "slice_sizes")
_classify(
    Kind.MOVE,
    "gather",
    "dimension_numbers fill_value indices_are_sorted mode slice_sizes unique_indices",
)
_classify(Kind.MOVE, "iota", "dimension dtype shape")
_classify(Kind.MOVE, "pad", "padding_config")
_classify(Kind.MOVE, "reshape", "dimensions new_sizes")
_classify(Kind.MOVE, "rev squeeze", "dimensions")
_classify(Kind.MOVE, "scatter", _SCATTER)
_classify(Kind.MOVE, "slice", "limit_indices start_indices strides")
_classify(Kind.MOVE, "split", "axis sizes")
_classify(Kind.MOVE, "stack unstack", "axis")
_classify(Kind.MOVE, "tile", "reps")
_classify(Kind.MOVE, "transpose", "permutation")

_classify(Kind.LINEAR, "add add_any neg select_n sub")
_classify(Kind.LINEAR, "cumsum", "axis reverse")
_classify(Kind.LINEAR, "reduce_sum", "axes")
_classify(Kind.LINEAR, "scatter-add", _SCATTER)

_classify(Kind.BILINEAR, "mul", "out_dtype")
_classify(Kind.BILINEAR, "dot_general", _PRODUCT)
_classify(
    Kind.BILINEAR,
    "conv_general_dilated",
    f"{_PRODUCT} batch_group_count feature_group_count lhs_dilation rhs_dilation padding "
    "window_strides",
)

_classify(
    Kind.SMOOTH,
    "acos acosh acospi asin asinh asinpi atan atanh atanpi cbrt cos cosh cospi erf erf_inv erfc "
    "exp exp2 exp2m1 expm1 log log1p log2 log2p1 logistic rsqrt sin sinh sinpi sqrt tan tanh tanpi",
    "accuracy",
)
_classify(
    Kind.SMOOTH,
    "cholesky complex digamma div fma fmuladd igamma igamma_grad_a igammac imag lgamma "
    "one_minus_square optimization_barrier polygamma pow real regularized_incomplete_beta square "
    "stop_gradient zeta",
)
_classify(Kind.SMOOTH, "conj", "input_dtype")
_classify(Kind.SMOOTH, "cumlogsumexp cumprod", "axis reverse")
_classify(Kind.SMOOTH, "device_put", "copy_semantics devices srcs")
_classify(Kind.SMOOTH, "fft", "fft_lengths fft_type")
_classify(Kind.SMOOTH, "integer_pow", "y")
_classify(Kind.SMOOTH, "name", "name")
_classify(Kind.SMOOTH, "polynomial", "unroll")
_classify(Kind.SMOOTH, "reduce_prod", "axes")
_classify(Kind.SMOOTH, "reduce_window_sum", _WINDOW)
_classify(Kind.SMOOTH, "reshard", "concrete_mesh dst_sharding")
_classify(Kind.SMOOTH, "scatter-mul scatter-sub", _SCATTER)
_classify(Kind.SMOOTH, "sharding_constraint", "context_mesh layout unconstrained_dims")
_classify(Kind.SMOOTH, "symmetric_product", "alpha beta")
_classify(Kind.SMOOTH, "triangular_solve", "conjugate_a left_side lower transpose_a unit_diagonal")
_classify(Kind.SMOOTH, "tridiagonal_solve", "perturb_singular")
_classify(Kind.SMOOTH, "xla_metadata_value", "xla_metadata_kvs")

_classify(Kind.KINK, "abs bessel_i0e bessel_i1e clamp max min")
_classify(Kind.KINK, "cummax cummin", "axis reverse")
_classify(Kind.KINK, "reduce_max reduce_min", "axes")
_classify(Kind.KINK, "reduce_window_max reduce_window_min", _WINDOW)
_classify(Kind.KINK, "scatter-max scatter-min", _SCATTER)

_classify(Kind.STEP, "and ceil eq eq_to floor ge gt is_finite le le_to lt lt_to ne not or sign xor")
_classify(Kind.STEP, "argmax argmin", "axes index_dtype")
_classify(Kind.STEP, "platform_index", "platforms")
_classify(Kind.STEP, "reduce_and reduce_or reduce_xor", "axes")
_classify(Kind.STEP, "round", "rounding_method")

_classify(Kind.PIECEWISE_SMOOTH, "atan2 atan2pi nextafter rem")
# The signs, the order or the pivots of these factors can change abruptly.
_classify(Kind.PIECEWISE_SMOOTH, "geqp3 geqrf hessenberg householder_product lu", "use_magma")
_classify(
    Kind.PIECEWISE_SMOOTH,
    "eig",
    "compute_left_eigenvectors compute_right_eigenvectors enable_eigvec_derivs implementation",
)
_classify(Kind.PIECEWISE_SMOOTH, "eigh", "algorithm lower sort_eigenvalues subset_by_index")
_classify(Kind.PIECEWISE_SMOOTH, "ormqr", "left transpose")
_classify(Kind.PIECEWISE_SMOOTH, "qr", "full_matrices pivoting use_magma")
_classify(Kind.PIECEWISE_SMOOTH, "schur", "compute_schur_vectors select_callable sort_eig_vals")
_classify(Kind.PIECEWISE_SMOOTH, "svd", "algorithm compute_uv full_matrices subset_by_index")
_classify(Kind.PIECEWISE_SMOOTH, "tridiagonal", "lower")

_classify(Kind.SORT, "sort", "dimension is_stable num_keys")
_classify(Kind.SORT, "top_k", "axis is_stable k")

_classify(Kind.NESTED, "call_hi_primitive", "_prim")
_classify(Kind.NESTED, "closed_call eval_jaxpr", "call_jaxpr")
_classify(Kind.NESTED, "cond", "branches branches_platforms")
_classify(Kind.NESTED, "custom_jvp_call", "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros")
_classify(Kind.NESTED, "custom_linear_solve", "const_lengths jaxprs")
_classify(
    Kind.NESTED,
    "custom_vjp_call",
    "bwd call_jaxpr fwd_jaxpr_thunk num_consts out_trees symbolic_zeros",
)
_classify(Kind.NESTED, "custom_vmap_call", "call in_tree out_tree rule")
_classify(
    Kind.NESTED,
    "jit",
    "compiler_options_kvs ctx_mesh donated_invars in_layouts in_shardings inline jaxpr keep_unused "
    "name out_layouts out_shardings",
)
_classify(Kind.NESTED, GUARD_NAME, "jaxpr")
_classify(Kind.NESTED, "remat2", "differentiated jaxpr policy prevent_cse")
_classify(Kind.NESTED, "scan", "ft_in ft_out jaxpr length num_carry num_consts reverse unroll")
_classify(Kind.NESTED, "while", "body_jaxpr body_nconsts cond_jaxpr cond_nconsts")

# Bits and random numbers.
_classify(
    Kind.OPAQUE,
    "bitcast_convert_type clz from_edtype iota_2x32_shape lu_pivots_to_permutation mulhi "
    "philox2x32 philox4x32 population_count random_bits random_clone random_fold_in random_gamma "
    "random_gamma_grad random_poisson random_seed random_split random_unwrap random_wrap raw_bits "
    "reduce_precision rng_bit_generator rng_uniform shift_left shift_right_arithmetic "
    "shift_right_logical threefry2x32 threefry4x32 to_edtype",
)
# Calls of other code.
_classify(
    Kind.OPAQUE,
    "call call_exported call_hi_primitive_linearized check composite core_map "
    "custom_jvp_call_jaxpr "
    "custom_lin custom_partitioning debug_callback debug_print ffi_call inspect_sharding "
    "io_callback linear_call pure_callback reduce reduce_window remat_opt run_state "
    "select_and_scatter shard_map xla_metadata_call",
)
# Mutable arrays, memory and the order of effects.
_classify(
    Kind.OPAQUE,
    "accum_grad_in_ref addupdate after_all box_get box_set create_linear create_token dce_sink "
    "empty empty2 empty_ref free_ref freeze get layout_constraint log_extend log_read new_box "
    "new_log new_ref pin relayout stage swap tie unpin unreachable with_memory_space_constraint",
)
# Communication between devices.
_classify(
    Kind.OPAQUE,
    "all_gather all_gather_done all_gather_invariant all_gather_reduced all_gather_reduced_start "
    "all_gather_start all_to_all all_to_all_done all_to_all_start axis_index pbroadcast "
    "pbroadcast_done pbroadcast_dynamic pbroadcast_start pmax pmax_scatter pmin pmin_scatter "
    "ppermute ppermute_done ppermute_start precv preduced psend psum psum_done psum_invariant "
    "psum_invariant_start psum_start pvary pxor ragged_all_to_all reduce_scatter "
    "reduce_scatter_done reduce_scatter_start reduced_vary_cast reduced_vary_cast_p unreduced_pmax "
    "unreduced_pmin unreduced_psum unreduced_psum_start unreduced_reduce_scatter "
    "unreduced_reduce_scatter_start vary_unreduced_cast vary_unreduced_cast_p",
)
# Kernels for neural networks, symbolic shapes, and others that moments seldom hold.
_classify(
    Kind.OPAQUE,
    "approx_top_k broadcast_to cholesky_update cudnn_fusion dim_as_value dimension_size "
    "dot_product_attention_bwd dot_product_attention_bwd_wrapper dot_product_attention_fp8_bwd "
    "dot_product_attention_fp8_bwd_wrapper dot_product_attention_fp8_fwd "
    "dot_product_attention_fp8_fwd_wrapper dot_product_attention_fwd "
    "dot_product_attention_fwd_wrapper ragged_dot_general scaled_dot scaled_matmul "
    "scaled_matmul_wrapper select_and_gather_add select_and_scatter_add shape_assertion zeros_like",
)

#: These factorise or solve with LAPACK on a CPU.
LAPACK = frozenset(
    {
        *("cholesky", "lu", "triangular_solve", "tridiagonal_solve"),
        *("qr", "geqrf", "geqp3", "householder_product", "ormqr"),
        *("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"),
    }
)

# The packages whose primitives are recognised. Equinox's serve optimistix and diffrax too. One
# package may import another's, so the order is that in which they depend on each other.
_PACKAGES = ("jax", "equinox", "lineax", "gmmjax")
_PACKAGE_OF: dict[core.Primitive, str | None] = {}


def primitives_of(package: str) -> list[core.Primitive]:
    """Those that the package's modules hold, as far as these have been imported."""
    modules = [x for name, x in list(sys.modules.items()) if name.partition(".")[0] == package]
    values = (value for module in modules for value in list(vars(module).values()))
    return [value for value in values if issubclass(type(value), core.Primitive)]


def package_of(primitive: core.Primitive) -> str | None:
    """`None` for anyone else's primitive, whose name tells nothing of what it computes."""
    if primitive not in _PACKAGE_OF:
        for package in _PACKAGES:
            for found in primitives_of(package):
                _PACKAGE_OF.setdefault(found, package)
    return _PACKAGE_OF.setdefault(primitive, None)


def is_classified(primitive: core.Primitive) -> bool:
    return primitive.name in _ENTRIES and package_of(primitive) in ("jax", "gmmjax")


def kind_of(equation: core.JaxprEqn) -> Kind:
    if not is_classified(equation.primitive):
        return Kind.UNKNOWN
    kind, parameters = _ENTRIES[equation.primitive.name]
    if parameters is not None and not parameters.issuperset(equation.params):
        return Kind.UNKNOWN
    if equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is not None:
        return Kind.OPAQUE  # `x.at[i].apply(f)`, for any function f
    return kind


def known_name(equation: core.JaxprEqn) -> str:
    """The name of its primitive, or an empty string if that name cannot be relied on."""
    return "" if kind_of(equation) is Kind.UNKNOWN else equation.primitive.name
