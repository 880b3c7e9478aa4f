"""Cells as numbers, the way people and spreadsheets write them."""

import re
import unicodedata

_CURRENCIES = "".join(c for c in map(chr, range(0xFFF0)) if unicodedata.category(c) == "Sc")
_CODES = "USD|EUR|GBP|CHF|JPY|CAD|AUD|CNY|HKD|SGD|KRW|INR|SEK|NOK|DKK|BRL|ZAR|PLN"
_MONEY = rf"(?:[A-Z]{{0,2}}[{re.escape(_CURRENCIES)}]|{_CODES})"
_DECORATION = re.compile(rf"^{_MONEY}\s*|\s*{_MONEY}$")
_SPACED_GROUP = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
# What has one reading and Python can read: most cells of a large table.
PLAIN = re.compile(r"[+-]?(?:0?\.\d+|\d+|\d+\.(?:\d{1,2}|\d{4,}))(?:[eE][+-]?\d{1,2})?")
_WITH_MARK = {
    mark: re.compile(
        rf"([+-]?(?:[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+|\d*)(?:[{mark}]\d*)?)(?:[eE]([+-]?\d{{1,3}}))?"
    )
    for mark, group in (".,", ",.")
}
_BLANKS = {"", "-", "--", "\u2013", "\u2014", "nan", "na", "n/a", "#n/a", "null", "none"}


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def is_number(cell: str) -> bool:
    return bool(PLAIN.fullmatch(cell) or readings(cell))


def is_money(text: str) -> bool:
    """Whether a cell or a heading names a currency."""
    return bool(re.search(rf"(?<![A-Za-z]){_MONEY}(?![A-Za-z])", text))


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    text = _SPACED_GROUP.sub("", _DECORATION.sub("", cell.lstrip("'").replace("\u2212", "-")))
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    shift = -2 if text.endswith("%") else 0
    text, values = text.removesuffix("%").strip(), {}
    for mark, pattern in _WITH_MARK.items():
        match = pattern.fullmatch(text)
        if match and re.search(r"\d", match[1]):
            digits = match[1].replace("," if mark == "." else ".", "").replace(",", ".")
            # Moving the exponent keeps 7% equal to 0.07, which dividing would not.
            values[mark] = float(f"{digits}e{int(match[2] or 0) + shift}")
    return values
