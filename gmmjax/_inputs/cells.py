"""One cell of a table: whether it is missing, and whether its text is a number."""

import decimal
import numbers
import re
import sys
import unicodedata

import numpy as np

# Blank text, and Stata's missing values: ".", and ".a" to ".z".
_BLANK_TEXT = re.compile(r"(\.[a-z]?)?")
# Among numbers these can only mean a missing value. Among words, "NA" may be a continent.
# pandas.read_csv takes them for missing values, while Polars' reader leaves them as text.
_MISSING_NUMBER_WORDS = frozenset(
    [
        "NA",
        "N/A",
        "n/a",
        "#N/A",
        "#NA",
        "<NA>",
        "NaN",
        "nan",
        "-NaN",
        "-nan",
        "NULL",
        "null",
        "None",
    ]
)

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)

# Digits with any separators, then the marks that people and spreadsheets put around them.
_DIGITS = r"[.,]?\d[\d.,'’_ ·٫٬]*(?:[ed][+-]?\d+|/\d+)?"
_CURRENCY = r"(?:[a-z]{0,2}\$|usd|eur|gbp|jpy|cny|chf|cad|aud|inr|brl|sek|nok|dkk|kr\.?|rs\.?)"
_FORMATTED = re.compile(rf"""(?:[-+±(='" %]|{_CURRENCY})*{_DIGITS}(?:[-)'" %‰*†]|{_CURRENCY})*""")
_WITH_UNIT = re.compile(rf"(?:[-+( ]|{_CURRENCY})*({_DIGITS})(?:[^\W\d]|°)[\w°/. ]{{0,11}}\)?")


def is_missing(value: object) -> bool:
    """Whether a value is a library's marker of a missing value, such as `pd.NA`. A float NaN is not
    counted, since it needs no conversion."""
    if value is None or value is np.ma.masked:
        return True
    # None of pandas' markers can exist unless the module that defines it has been imported.
    pandas, stata = sys.modules.get("pandas"), sys.modules.get("pandas.io.stata")
    if pandas is not None and (value is pandas.NA or value is pandas.NaT):
        return True
    return stata is not None and isinstance(value, stata.StataMissingValue)


def markers_to_none(values: np.ndarray) -> np.ndarray:
    """Replace each marker of a missing value by `None`, since not all markers can be hashed."""
    if values.dtype != object:
        return values
    # Whether a value is a marker depends only on its type.
    examples = dict(zip(map(type, values.flat), values.flat, strict=True))
    markers = {kind for kind, x in examples.items() if x is not None and is_missing(x)}
    if not markers:
        return values
    values = values.copy()
    values.flat[[i for i, value in enumerate(values.flat) if type(value) in markers]] = None
    return values


def normalise_text(text: str) -> str:
    """Remove surrounding spaces and invisible characters, and use one encoding of accents."""
    if not text.isascii():
        visible = (c for c in text if unicodedata.category(c) != "Cf")
        text = unicodedata.normalize("NFC", "".join(visible))
    return " ".join(text.split())


def is_blank(value: object) -> bool:
    """Whether a cell of any type holds nothing."""
    if isinstance(value, bytes):
        value = value.decode("latin-1")
    return (
        bool(_BLANK_TEXT.fullmatch(normalise_text(value)))
        if isinstance(value, str)
        else is_missing(value)
    )


def marks_missing_number(text: str) -> bool:
    """Whether a text, such as "NA" or a blank, means a missing value in a column of numbers."""
    return is_blank(text) or normalise_text(text) in _MISSING_NUMBER_WORDS


def as_number(value: object) -> float | None:
    """The value as a float, NaN if it is missing, or `None` if it is not plainly a number."""
    if isinstance(value, str):
        if _NUMBER.fullmatch(text := normalise_text(value)):
            return float(text)
        return np.nan if marks_missing_number(value) else None
    if isinstance(value, np.timedelta64):  # which counts as an integer
        return None
    if isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        return float(value)
    return np.nan if is_missing(value) else None


def _normalise_symbols(text: str) -> str:
    """Convert to lower case, with "-" for every dash and "$" for every currency sign."""

    def plain(character: str) -> str:
        category = unicodedata.category(character)
        if category == "Pd" or character == "−":
            return "-"
        return "$" if category == "Sc" else character

    text = unicodedata.normalize("NFKC", normalise_text(text)).replace("⁄", "/")
    return "".join(map(plain, text)).lower()


def looks_like_number(text: str) -> bool:
    """Whether a person would read the text as a number, as they would "−1.2", "5%", "(2)" or
    "1,5"."""
    return bool(_FORMATTED.fullmatch(_normalise_symbols(text)))


def number_before_unit(text: str) -> str | None:
    """The "1.5" of "1.5 kg", if the text has that form."""
    match = _WITH_UNIT.fullmatch(_normalise_symbols(text))
    return None if match is None else match[1].strip()
