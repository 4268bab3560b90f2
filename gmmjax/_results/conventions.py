"""What a result says about how it was obtained."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Conventions:
    """The choices behind a result, in words."""

    method: str
    weight: str
    covariance: str
    std_errors: str
    title: str | None = None
    details: tuple[tuple[str, str | None], ...] = ()  # `None` marks a value held as an array
    notes: tuple[str, ...] = ()
