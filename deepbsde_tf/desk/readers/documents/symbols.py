"""A listed option's OCC symbol, such as SPY270618P00480000, as the keys of a trade."""

from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Keys, key_of, name_key
from deepbsde_tf.core.text import section
from deepbsde_tf.desk.markets.chain.columns import CLOSING_ROOTS, OCC_SYMBOL, is_adjusted
from deepbsde_tf.desk.schema.dates import date_of

_USUAL_MULTIPLIER = 100
_OPENING_ROOTS = {closing: root for root, closing in CLOSING_ROOTS.items()}
_EUROPEAN_ROOTS = {
    *CLOSING_ROOTS,
    *_OPENING_ROOTS,
    "xsp",
    "xnd",
    "nqx",
    "mrut",
    "xeo",
    "mxea",
    "mxef",
}


def with_symbol_read(trade: Keys, assets: list[str]) -> Keys:
    """Replace a trade's `symbol` by its asset, its option and its multiplier.

    A stated `assets`, `exercise` or `multiplier` wins. Any other stated term must agree.
    """
    trade = dict(trade)
    symbol = trade.pop("symbol", None)
    if symbol is None:
        return trade
    match = OCC_SYMBOL.fullmatch(str(symbol).strip().upper())
    if match is None:
        raise InputError(f"symbol: {symbol!r:.40} is no OCC symbol, such as SPY270618P00480000")
    root, year, month, day, side, strike = match.groups()
    root = root.lower()
    if is_adjusted(root) and "multiplier" not in trade:
        raise InputError(
            f"multiplier: is needed, as the root {root.upper()} shows an adjusted contract, which "
            "need not deliver 100 shares"
        )
    stated = section(trade.get("option", {}))
    terms = {
        "payoff": "call" if side == "C" else "put",
        "strike": int(strike) / 1000,
        "maturity": date_of(f"20{year}-{month}-{day}"),
    }
    for key in terms.keys() & stated.keys():
        given = date_of(stated[key]) if key == "maturity" else stated[key]
        if terms[key] not in (given, key_of(given)):
            raise InputError(f"{key}: is {stated[key]}, but the symbol says {terms[key]}; keep one")
    plain = root[:-1] if is_adjusted(root) else root
    exercise = "european" if plain in _EUROPEAN_ROOTS else "american"
    by_root = {name_key(name).lstrip("^$."): name for name in assets}
    roots = root, plain, _OPENING_ROOTS.get(plain)
    asset = next((by_root[each] for each in roots if each in by_root), plain.upper())
    usual = {"assets": [asset], "multiplier": _USUAL_MULTIPLIER}
    return usual | trade | {"option": {"exercise": exercise} | stated | terms}
