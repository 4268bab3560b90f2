"""One cell of a table: whether it is missing, and whether its text is a number."""

import decimal
import numbers
import re
import sys
import unicodedata

import numpy as np

# Blank text, and Stata's missing values: ".", and ".a" to ".z".
_NO_TEXT = re.compile(r"(\.[a-z]?)?")
# Among numbers these can only mean a missing value. Among words, "NA" may be a continent.
# They are those that pandas' reader knows, and that Polars' leaves as text.
_NO_NUMBER = frozenset(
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
    """Whether it is some library's marker of a missing value. A float NaN speaks for itself."""
    if value is None or value is np.ma.masked:
        return True
    # None of pandas' markers can exist unless the module that defines it has been imported.
    pandas, stata = sys.modules.get("pandas"), sys.modules.get("pandas.io.stata")
    if pandas is not None and (value is pandas.NA or value is pandas.NaT):
        return True
    return stata is not None and isinstance(value, stata.StataMissingValue)


def with_none(values: np.ndarray) -> np.ndarray:
    """An array of objects with `None` for each marker, since not all of them can be hashed."""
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


def tidy(text: str) -> str:
    """The text without padding or invisible characters, and with one encoding of accents."""
    if not text.isascii():
        visible = (c for c in text if unicodedata.category(c) != "Cf")
        text = unicodedata.normalize("NFC", "".join(visible))
    return " ".join(text.split())


def is_blank(value: object) -> bool:
    """Whether a cell of any type holds nothing."""
    if isinstance(value, bytes):
        value = value.decode("latin-1")
    return bool(_NO_TEXT.fullmatch(tidy(value))) if isinstance(value, str) else is_missing(value)


def says_no_number(text: str) -> bool:
    return is_blank(text) or tidy(text) in _NO_NUMBER


def as_number(value: object) -> float | None:
    """The value as a float, NaN if it is missing, or `None` if it is not plainly a number."""
    if isinstance(value, str):
        if _NUMBER.fullmatch(text := tidy(value)):
            return float(text)
        return np.nan if says_no_number(value) else None
    if isinstance(value, np.timedelta64):  # which counts as an integer
        return None
    if isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        return float(value)
    return np.nan if is_missing(value) else None


def _plain_symbols(text: str) -> str:
    """Lower case, with one dash for all dashes and one sign for all currencies."""

    def plain(character: str) -> str:
        category = unicodedata.category(character)
        if category == "Pd" or character == "−":
            return "-"
        return "$" if category == "Sc" else character

    text = unicodedata.normalize("NFKC", tidy(text)).replace("⁄", "/")
    return "".join(map(plain, text)).lower()


def looks_like_number(text: str) -> bool:
    """Whether a person would read it as a number, as they would "−1.2", "5%", "(2)" or "1,5"."""
    return bool(_FORMATTED.fullmatch(_plain_symbols(text)))


def number_before_unit(text: str) -> str | None:
    """The "1.5" of "1.5 kg", if the text has that form."""
    match = _WITH_UNIT.fullmatch(_plain_symbols(text))
    return None if match is None else match[1].strip()
