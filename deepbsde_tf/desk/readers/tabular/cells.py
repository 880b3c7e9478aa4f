"""Cells as numbers, the way people and spreadsheets write them."""

import contextlib
import functools
import re
import unicodedata

from deepbsde_tf.core.backend import lazy

babel_numbers = lazy("babel.numbers")
_CURRENCIES = "".join(c for c in map(chr, range(0xFFF0)) if unicodedata.category(c) == "Sc")
_CODES = "USD|EUR|GBP|CHF|JPY|CAD|AUD|CNY|HKD|SGD|KRW|INR|SEK|NOK|DKK|BRL|ZAR|PLN"
_MONEY = rf"(?:[A-Z]{{0,2}}[{re.escape(_CURRENCIES)}]|{_CODES})"
_DECORATION = re.compile(rf"^{_MONEY}\s*|\s*{_MONEY}$")
_SPACED_GROUP = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
# Most cells of a large table have one reading, with a point or with a comma.
PLAIN = re.compile(r"[+-]?(?:0?\.\d+|\d+|\d+\.(?:\d{1,2}|\d{4,}))(?:[eE][+-]?\d{1,2})?")
DECIMAL_COMMA = re.compile(r"[+-]?(?:0,\d+|\d+,(?:\d{1,2}|\d{4,}))")
_NUMERAL = re.compile(r"\+?(-?[.,]?\d[\d.,]{0,99})(?:[eE]([+-]?\d{1,3}))?")
_LOCALES = {".": "en_US", ",": "de_DE"}  # By their decimal marks.
_BLANKS = {"", "-", "--", "\u2013", "\u2014", "nan", "na", "n/a", "#n/a", "null", "none"}
_ERROR = re.compile(r"#(N/A|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|NV|WERT!|#+$).*", re.I)


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def is_error(cell: str) -> bool:
    """Tell whether a spreadsheet's formula failed here, so that a value may be missing."""
    return bool(_ERROR.match(cell))


def is_number(cell: str) -> bool:
    return bool(PLAIN.fullmatch(cell) or DECIMAL_COMMA.fullmatch(cell) or readings(cell))


def is_money(text: str) -> bool:
    """Tell whether a cell or a heading names a currency."""
    return bool(re.search(rf"(?<![A-Za-z]){_MONEY}(?![A-Za-z])", text))


@functools.lru_cache(2**16)
def readings(cell: str) -> dict[str, float]:
    """Return the cell's value under each decimal mark that makes it a number."""
    text = _SPACED_GROUP.sub("", _DECORATION.sub("", cell.lstrip("'").replace("\u2212", "-")))
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    numeral, values = _NUMERAL.fullmatch(text.removesuffix("%").strip()), {}
    if numeral is None:
        return {}
    # Moving the exponent keeps 7% equal to 0.07, which dividing would not.
    exponent = int(numeral[2] or 0) - (2 if text.endswith("%") else 0)
    for mark, locale in _LOCALES.items():
        with contextlib.suppress(ValueError):
            digits = babel_numbers.parse_decimal(numeral[1], locale, strict=True)
            values[mark] = float(digits.scaleb(exponent))
    return values
