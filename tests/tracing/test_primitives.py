"""Every primitive of JAX's is classified, and whatever is not takes the safe path."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

import gmmjax as gj
from gmmjax._tracing import origins, primitives
from gmmjax._tracing.analysis import dependence
from gmmjax._tracing.analysis.dependence import Dependence
from gmmjax._tracing.analysis.linearity import linear_elements
from gmmjax._tracing.interpreter.translation import translate
from gmmjax._tracing.jaxprs import all_equations
from gmmjax._tracing.primitives import Kind, kind_of
from gmmjax._tracing.programs import trace
from gmmjax._tracing.transforms.autodiff import differentiable
from synthetic import START, plain, run_python, sample

CUTS = np.array([-1.0, 0.0, 1.0])
MATRIX = np.eye(3) + 0.1
HAVE_OPTION = ("log_ndtr", "factorial")
INDEX = np.array([0, 2])


def test_every_primitive_of_jax_is_classified():
    """In a process of its own, since other tests import JAX's experimental parts."""
    run_python(
        "import gmmjax, jax.scipy.special, jax.scipy.linalg\n"
        "from gmmjax._tracing.primitives import is_classified, primitives_of\n"
        "found = set(primitives_of('jax'))\n"
        "new = sorted(x.name for x in found if not is_classified(x))\n"
        "assert len(found) > 250 and not new, f'Classify these in primitives.py: {new}'"
    )


def unknown_operations(function, *args):
    equations = all_equations(jax.make_jaxpr(function)(*args))
    return {(x.primitive.name, *x.params) for x in equations if kind_of(x) is Kind.UNKNOWN}


def assorted(x):
    at, vector = x.at[INDEX], x[0]
    return [
        *(at.set(1.0), at.add(1.0), at.subtract(1.0), at.mul(2.0), at.min(0.0), at.max(0.0)),
        *(jnp.sort(x), lax.top_k(x, 2), jnp.cumsum(x), jnp.cumprod(x), lax.cummax(x), x.prod()),
        *(jnp.convolve(vector, vector), jnp.fft.rfft(x).conj(), jnp.tile(x, 2), jnp.pad(x, 1)),
        *(jnp.digitize(x, CUTS), jnp.round(x), jnp.arctan2(x, x), x % 2, jnp.stack(list(x))),
        *(special.erfc(x), special.gammainc(x, x), special.log_ndtr(x), jax.checkpoint(jnp.tan)(x)),
        *(jnp.linalg.solve(x, x), jnp.linalg.qr(x), jnp.linalg.eig(x), jax.scipy.linalg.schur(x)),
        lax.linalg.tridiagonal_solve(vector, vector, vector, x),
        lax.reduce_window(x, 0.0, lax.add, (2, 2), (1, 1), "VALID"),
    ]


def test_the_parameters_of_usual_operations_are_known():
    assert not unknown_operations(assorted, jnp.asarray(MATRIX))
    assert not unknown_operations(lambda d: gj.fit(plain, d, START, method="el"), sample(0, 50))


def dependence_of(function):
    return dependence.of_outputs(trace(lambda x: [function(x)], [np.ones(())], 1)[0])


DEPENDENCES = {
    "a sum": (lambda x: jnp.cumsum(CUTS * x)[INDEX] / 2, Dependence.AFFINE),
    "a function in a scatter": (
        lambda x: (CUTS * x).at[INDEX].apply(jnp.exp),
        Dependence.MAY_JUMP,
    ),
    "a probit": (lambda x: stats.norm.logcdf(x) + stats.norm.cdf(x), Dependence.KINKED),
    "a logit": (lambda x: jax.nn.log_sigmoid(x) + special.logsumexp(CUTS * x), Dependence.KINKED),
    "a solve": (lambda x: jnp.linalg.solve(MATRIX + x, CUTS), Dependence.KINKED),
    "a log determinant": (lambda x: jnp.linalg.slogdet(MATRIX + x)[1], Dependence.KINKED),
    "eigenvalues": (lambda x: jnp.linalg.eigvalsh(MATRIX + x), Dependence.KINKED),
    "eigenvectors": (lambda x: jnp.linalg.eigh(MATRIX + x)[1], Dependence.MAY_JUMP),
    "a rank": (lambda x: jnp.linalg.matrix_rank(MATRIX + x), Dependence.JUMPING),
    "the sign of gamma": (special.gammasgn, Dependence.MAY_JUMP),
    "digitize": (lambda x: jnp.digitize(x, CUTS), Dependence.JUMPING),
    "a histogram": (lambda x: jnp.histogram(CUTS * x, CUTS)[0], Dependence.JUMPING),
    "a Poisson draw": (lambda x: jax.random.poisson(jax.random.key(0), x), Dependence.JUMPING),
    "half precision": (lambda x: x.astype(jnp.float16), Dependence.JUMPING),
    "fewer bits": (lambda x: lax.reduce_precision(x, 5, 3), Dependence.MAY_JUMP),
    "a mantissa": (lambda x: jnp.frexp(x)[0], Dependence.MAY_JUMP),
    "NaN replaced": (lambda x: jnp.nan_to_num(jnp.sqrt(x), nan=1), Dependence.MAY_JUMP),
    "a sign as a quotient": (lambda x: x / jnp.abs(x), Dependence.JUMPING),
    "the same by a root": (lambda x: jnp.sqrt(x**2) / x, Dependence.JUMPING),
    "a cut-off": (lambda x: jnp.linalg.pinv(MATRIX * x, rtol=0.8), Dependence.MAY_JUMP),
    "a branch cut": (lambda x: jnp.log(1j * x - 1).imag, Dependence.MAY_JUMP),
}


@pytest.mark.parametrize("name", DEPENDENCES)
def test_what_may_jump_is_never_taken_for_continuous(name):
    function, expected = DEPENDENCES[name]
    found = dependence_of(function)
    if expected >= Dependence.JUMPING:  # either is fitted by differences if it does jump
        assert found >= Dependence.JUMPING
    else:
        assert found <= expected


@pytest.mark.long
@pytest.mark.parametrize("name", origins._CONTINUOUS_BY_FILE["scipy/special.py"].split())
def test_the_special_functions_that_are_trusted_are_continuous(name):
    """Over a step, a continuous function changes by about as much as over its neighbours."""
    function = getattr(special, name)
    arguments = len(inspect.signature(function).parameters) - (name in HAVE_OPTION)
    x = np.arange(-25, 25, 2**-10) / (25 if name == "ndtri" else 1) + 1e-4
    x = x if name in ("ndtr", "log_ndtr", "erfcx") else x[x > 0.05]
    values = np.asarray(function(x, *[1.5] * (arguments - 1)))
    changes = np.abs(np.diff(values[np.isfinite(values)]))
    allowed = 3 * np.maximum(changes[:-2], changes[2:]) + 1e-12
    assert len(changes) > 1000 and (changes[1:-1] <= allowed).all()


@pytest.fixture(params=["primitive", "parameter"])
def forget(request, monkeypatch):
    """Make an operation look as a new version of JAX could."""

    def forget(name):
        if request.param == "primitive":
            monkeypatch.delitem(primitives._ENTRIES, name)
        else:
            entry = primitives._ENTRIES[name]._replace(parameters=frozenset())
            monkeypatch.setitem(primitives._ENTRIES, name, entry)

    return forget


def test_an_unknown_operation_may_jump_is_not_linear_and_is_left_to_xla(forget):
    def function(theta):
        return [lax.cumsum(theta[:2]) + jnp.exp(theta[2])]

    def conclusions():
        program, _ = trace(function, [CUTS], 1)
        foreign = translate(jax.make_jaxpr(function)(CUTS)).contents.in_xla
        linear = linear_elements(program, [True] * 3).positions
        return dependence.of_outputs(program), linear, foreign

    assert conclusions() == (Dependence.SMOOTH, (0, 1), 0)
    forget("cumsum")
    assert conclusions() == (Dependence.MAY_JUMP, (), 1)


def test_a_parameter_inside_a_complex_exponential_is_not_linear():
    program, _ = trace(lambda b: [b[0] + jnp.exp(1j * b[0]).real + b[1]], [CUTS[:2]], 1)
    assert linear_elements(program, [True] * 2).positions == (1,)


def test_an_unknown_factorisation_gets_one_matrix_at_a_time(forget, monkeypatch):
    forget("eigh")
    monkeypatch.setattr("gmmjax._tracing.workarounds.lapack_deadlock.LAPACK", set())
    program = differentiable(trace(lambda a: [jnp.linalg.eigvalsh(a)], [MATRIX], 1)[0])
    matrices = np.stack([MATRIX, 2 * MATRIX])
    mapped = jax.jit(jax.vmap(lambda a: program(a)[0]))
    text = mapped.lower(matrices).as_text()
    assert 'num_batch_dims = "0"' in text and 'num_batch_dims = "1"' not in text
    np.testing.assert_allclose(mapped(matrices), np.linalg.eigvalsh(matrices))


def test_digitize_gives_the_errors_of_comparisons():
    x, e, u = np.random.default_rng(0).normal(size=(3, 5000))
    data = {"x": x, "e": e, "y": np.digitize(0.8 * x + u, CUTS)}

    def fit(bracket):
        return gj.fit(lambda b, d: (d["y"] - bracket(b * d["x"] + d["e"])) * d["x"], data, 0.5)

    found, expected = fit(lambda v: jnp.digitize(v, CUTS)), fit(lambda v: (v >= CUTS).sum())
    np.testing.assert_allclose(found.to_frame(), expected.to_frame(), rtol=1e-6)
