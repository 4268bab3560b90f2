"""Text that can be printed where the encoding is not Unicode, as in a file on Windows."""

import locale
import sys

_SPELLED_OUT = {
    "⁻¹": "^-1",
    "²": "^2",
    "∪": "U",
    "θ": "theta",
    "κ": "kappa",
    "γ": "gamma",
    "Σ": "Sigma",
    "Λ": "Lambda",
}


def _escaped(text: str, encoding: str) -> str:
    return text.encode(encoding, "backslashreplace").decode(encoding)


def printable(text: str) -> str:
    """The text, with our symbols spelled out if standard output or a new file would refuse them.
    Any other character that standard output lacks, as in a column's name, is escaped."""
    if text.isascii():
        return text
    output = getattr(sys.stdout, "encoding", None) or "utf-8"
    encodings = (output, locale.getpreferredencoding(do_setlocale=False))
    for symbol, spelling in _SPELLED_OUT.items():
        if any(_escaped(symbol, encoding) != symbol for encoding in encodings):
            text = text.replace(symbol, spelling)
    return _escaped(text, output)
