"""What a result says about how it was obtained."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Conventions:
    """The choices behind a result, in words."""

    method: str
    weight: str
    covariance: str
    std_errors: str
    covariance_kind: str = ""  # the short name of the covariance, for a table
    chooses_bandwidth: bool = False  # so that the summary states the one chosen
    shows_criterion: bool = False  # for a weight under which J differs from n ḡ'Wḡ
    uses_secants: bool = False  # in place of second derivatives
    is_efficient: bool = False
    error_form: str | None = None  # the value of `se`; without it a summary gives no advice
    allows_many: bool = False  # whether se="many" applies to the method
    title: str | None = None
    details: tuple[tuple[str, str | None], ...] = ()  # `None` marks a value held as an array
    notes: tuple[str, ...] = ()
