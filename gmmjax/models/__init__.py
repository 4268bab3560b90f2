"""Ready-made models.

Each takes a table, or a dict of arrays that may be traced, and returns the `Result` of `fit`
with `params` keyed by term.
"""

from gmmjax.models._distributions import distribution
from gmmjax.models._dynamic import Dynamics, dynamic_panel
from gmmjax.models._hausman_taylor import hausman_taylor
from gmmjax.models._iv.linear import iv
from gmmjax.models._pricing import discount_factor, euler, risk_premia
from gmmjax.models._sample import Regression
from gmmjax.models._single import exponential, probit
from gmmjax.models._system import system

__all__ = [
    "Dynamics",
    "Regression",
    "discount_factor",
    "distribution",
    "dynamic_panel",
    "euler",
    "exponential",
    "hausman_taylor",
    "iv",
    "probit",
    "risk_premia",
    "system",
]
