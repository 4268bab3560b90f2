"""Two fits to the same rows."""

import jax.numpy as jnp

from gmmjax._covariance.capabilities import matches
from gmmjax._errors import InputError
from gmmjax._fit.fit import model_of
from gmmjax._fit.fitted import Fitted
from gmmjax._inference import guards, outcomes
from gmmjax._moments.base import Moments
from gmmjax._results.result import Result


def _weights_differ(one: Moments, other: Moments) -> bool:
    return outcomes.is_known_true(~jnp.isclose(one.weight, other.weight))


def models_of(result: Result, other: Result, what: str) -> tuple[Fitted, Fitted]:
    """The models behind two results, which must have the same rows, `cov` and `weights`."""
    pair = model_of(result), model_of(other)
    guards.require_result(result)
    guards.require_result(other)
    one, two = pair[0].problem, pair[1].problem
    if one.moments.rows != two.moments.rows:
        raise InputError(
            f"The fits have {one.moments.rows} and {two.moments.rows} rows, but {what} needs the "
            "same ones. Drop missing values before both fits."
        )
    same_kind = matches(one.cov, two.cov) and one.moments.is_sampled == two.moments.is_sampled
    if not same_kind or _weights_differ(one.moments, two.moments):
        raise InputError("The two fits differ in `cov` or `weights`. Give both the same.")
    mask, other_mask = result._rows, other._rows
    comparable = mask is not None and other_mask is not None and len(mask) == len(other_mask)
    if comparable and outcomes.is_known_true(mask != other_mask):
        raise InputError("The fits dropped different rows. Drop missing values before both.")
    return pair
