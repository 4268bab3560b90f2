"""The result of a fit."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError
from gmmjax._inputs.parameters import Layout
from gmmjax._keywords import checks_keywords
from gmmjax._numerics.arrays import is_traced, replace
from gmmjax._results import storage, summary, table_statistics
from gmmjax._results.conventions import Conventions
from gmmjax._results.diagnostics import Diagnostics
from gmmjax._results.hypothesis import TestResult
from gmmjax._results.spelling import printable
from gmmjax._results.tails import critical_value, t_ratios, two_sided_tail
from gmmjax._solvers.criterion import Optima, is_converged
from gmmjax._typing import AnyArray, Params, PyTree, Scalar

if TYPE_CHECKING:
    import pandas


class Result(eqx.Module):
    """An estimate with its standard errors and tests. It is an immutable pytree, so under `vmap`
    each array gains a leading axis.

    Attributes:
        estimates: The parameters as one vector, in the order of `names`.
        vcov: Their covariance matrix. A fixed parameter has a row of zeros. It is NaN after a
            failed fit, and `None` when there are more parameters than moments.
        flat_std_errors: The standard errors as one vector, in the order of `names`.
        j_test: The test of the overidentifying restrictions.
        nobs: The number of observations, which is the sum of any weights.
        status: A `Status` code.
        mean_moments: ḡ at the estimate, in the order of `moment_names`.
        jacobian: G = ∂ḡ/∂θ', with zeros for fixed parameters.
        weight: The last weight matrix.
        moment_cov: S at the estimate. For the EL family, G and S use the implied probabilities.
        diagnostics: Steps, optimality, rank and conditioning.
        multipliers: For the EL family, λ. It is close to -S⁻¹ḡ.
        probabilities: For the EL family, the implied probability of each row, or each cluster.
        df_resid: Where tests use t and F distributions, the degrees of freedom of t.
        model: What a ready model keeps for predictions and the like.
    """

    _: dataclasses.KW_ONLY
    estimates: Array
    vcov: Array | None
    flat_std_errors: Array
    j_test: TestResult
    nobs: Array
    status: Array
    mean_moments: Array
    jacobian: Array
    weight: Array
    moment_cov: Array
    diagnostics: Diagnostics
    multipliers: Array | None = None
    probabilities: Array | None = None
    df_resid: Array | None = None
    model: PyTree = None
    moment_names: tuple[str, ...] = eqx.field(static=True, default=())
    _first_step: Array | None = None
    _optima: Optima | None = None
    _rows: AnyArray | None = None  # which of the user's rows are in the sample, if not all
    _tests: tuple[TestResult, ...] = ()
    _test_keys: tuple[str, ...] = eqx.field(static=True, default=())
    _details: tuple[PyTree, ...] = ()
    _layout: Layout
    _conventions: Conventions = eqx.field(static=True)
    _fit: Any = None  # the model and data, for the functions that take a result

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each parameter, in the order of `start`."""
        return self._layout.names

    @property
    def params(self) -> Params:
        """The estimate, shaped like `start`."""
        return self._layout.unflatten(self.estimates)

    @property
    def std_errors(self) -> Params:
        """The standard errors, shaped like `start`."""
        return self._layout.unflatten(self.flat_std_errors)

    @property
    def stat(self) -> AnyArray:
        """The z or t ratio of each of `names`. It is NaN for a parameter that cannot vary."""
        return t_ratios(self.estimates, self.flat_std_errors)

    @property
    def pvalue(self) -> AnyArray:
        """For each of `names`, the two-sided p-value of the null that it is zero."""
        return two_sided_tail(self.stat, self._df)

    @property
    def _df(self) -> Array | None:
        return None if self.df_resid is None else self.df_resid[..., None]

    @property
    def first_step(self) -> Params:
        """After two-step GMM, the first step's estimate, shaped like `start`."""
        return None if self._first_step is None else self._layout.unflatten(self._first_step)

    @property
    def converged(self) -> Array:
        """Whether the estimate is a minimum at which the parameters are identified."""
        return is_converged(self.status)

    @property
    def tests(self) -> dict[str, TestResult]:
        """Further tests that a ready model or `annotate` attached."""
        return dict(zip(self._test_keys, self._tests, strict=True))

    @property
    def details(self) -> dict[str, PyTree]:
        """Further figures that a ready model or `annotate` attached."""
        arrays = iter(self._details)
        return {k: next(arrays) if text is None else text for k, text in self._conventions.details}

    @checks_keywords
    def conf_int(self, level: float = 0.95) -> Array:
        """Wald intervals: one row (low, high) for each of `names`."""
        half_width = critical_value(level, self._df) * self.flat_std_errors
        return jnp.stack([self.estimates - half_width, self.estimates + half_width], axis=-1)

    @checks_keywords
    def annotate(
        self,
        *,
        title: str | None = None,
        tests: Mapping[str, TestResult] | None = None,
        details: Mapping[str, str | Scalar] | None = None,
        notes: Sequence[str] = (),
        model: PyTree = None,
    ) -> Self:
        """A copy whose summary also shows a title, tests, figures (text or arrays) and notes,
        and which carries the pytree `model`."""
        all_tests, all_details = self.tests | dict(tests or {}), self.details | dict(details or {})
        conventions = dataclasses.replace(
            self._conventions,
            title=title or self._conventions.title,
            details=tuple((k, v if isinstance(v, str) else None) for k, v in all_details.items()),
            notes=(*self._conventions.notes, *([notes] if isinstance(notes, str) else notes)),
        )
        return replace(
            self,
            model=self.model if model is None else model,
            _tests=tuple(all_tests.values()),
            _test_keys=tuple(all_tests),
            _details=tuple(v for v in all_details.values() if not isinstance(v, str)),
            _conventions=conventions,
        )

    def _is_single(self) -> bool:
        return not is_traced(self) and getattr(self.status, "shape", None) == ()

    def _require_single(self, action: str) -> None:
        if not self._is_single():
            raise InputError(
                f"{action} needs one finished fit. Call it outside `jit` and `grad`, and pick one "
                "fit from a batch with jax.tree.map(lambda x: x[i], results)."
            )

    def _columns(self, level: float) -> dict[str, np.ndarray]:
        self._require_single("A table")
        estimates, std_errors = np.asarray(self.estimates), np.asarray(self.flat_std_errors)
        half_width = np.asarray(critical_value(level, self.df_resid)) * std_errors
        return {
            "estimate": estimates,
            "std_error": std_errors,
            "stat": np.asarray(self.stat),
            "pvalue": np.asarray(self.pvalue),
            "lower": estimates - half_width,
            "upper": estimates + half_width,
        }

    @checks_keywords
    def to_frame(self, level: float = 0.95) -> "pandas.DataFrame":
        """Estimates, standard errors, z or t ratios, p-values and intervals, indexed by name."""
        import pandas

        return pandas.DataFrame(self._columns(level), pandas.Index(self.names, name="parameter"))

    @checks_keywords
    def summary(self, level: float = 0.95) -> summary.Summary:
        """The estimates and every convention used, as text that a notebook shows as HTML."""
        return summary.of_result(self, level)

    def optima(self) -> "pandas.DataFrame":
        """After a search from many starts, the distinct minima of the last step, lowest first,
        with the criterion on its chi-square scale and the number of starts that reached each."""
        import pandas

        self._require_single("optima()")
        if self._optima is None:
            raise InputError("This fit had one start. Pass solver=gj.Solver(starts=64).")
        points, value, hits, _ = jax.device_get(self._optima)
        values = pandas.DataFrame({"criterion": 2 * value, "starts": hits})
        frame = pandas.concat([pandas.DataFrame(points, columns=self.names), values], axis=1)
        return frame[hits > 0].reset_index(drop=True)

    @property
    def __maketables_coef_table__(self) -> "pandas.DataFrame":
        names = {"estimate": "b", "std_error": "se", "stat": "t", "pvalue": "p"}
        return self.to_frame().rename(columns=names | {"lower": "ci95l", "upper": "ci95u"})

    def __maketables_stat__(self, key: str) -> str | float | None:
        return table_statistics.of_result(self).get(key)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return table_statistics.LABELS

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "moments", "j_stat", "j_pvalue"]

    def __reduce__(self) -> tuple[object, ...]:
        return _restore, (storage.to_record(self),)

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __repr__(self) -> str:
        if self._is_single():
            return str(self.summary())
        return printable(f"<Result of {self._conventions.method}: estimates {self.estimates!r}>")

    def _repr_html_(self) -> str | None:
        return self.summary()._repr_html_() if self._is_single() else None


def _restore(record: storage.Stored) -> Result:
    """Every pickled result names this function, so it must keep its name and its module."""
    return Result(**storage.from_record(record))
