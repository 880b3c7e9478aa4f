"""How a trade stands in a saved run."""

import contextlib

from deepbsde_tf.core.errors import InputError
from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.core.reuse.numeric import is_user_defined
from deepbsde_tf.desk.contracts.trade import ResolvedTrade
from deepbsde_tf.desk.markets.local_volatility import LocalVolatility
from deepbsde_tf.desk.markets.market import STICKY_STRIKE
from deepbsde_tf.desk.readers.documents.canonical import describe_trade
from deepbsde_tf.desk.readers.documents.trades import TERMS, build_market, build_terms
from deepbsde_tf.desk.schema.stated import Dated
from deepbsde_tf.desk.storage import fitted
from deepbsde_tf.desk.storage.format3_smile import table_of
from deepbsde_tf.store.formats import ProblemFormat, Weights, check_own_parts, format_of
from deepbsde_tf.training.settings import FROZEN


class TradeFormat(ProblemFormat[ResolvedTrade]):
    """A trade is stored in years, and beside that with its dates as the user stated them."""

    def describe(self, problem: ResolvedTrade) -> Plain:
        return describe_trade(problem)

    def extras(self, problem: ResolvedTrade) -> tuple[Plain, Weights]:
        today = getattr(problem.option, "valuation_date", None)
        stated = {
            name: part.stated()
            for name, part in {"market": problem.market, "terms": problem.option}.items()
            if isinstance(part, Dated) and part.is_portable() and not is_user_defined(part)
        }
        keys = {"valuation_date": today and today.isoformat(), "stated": stated}
        return keys, fitted.arrays_of(problem)

    def build(self, stored: Plain, own: Plain) -> ResolvedTrade:
        """Use the stated dates, unless they no longer give the run's years, as holidays change."""
        in_years = _in_years(stored["problem"], own, stored.get("valuation_date"))
        parts: Plain = {"market": in_years.market, "terms": in_years.option}
        for name, stated in stored.get("stated", {}).items():
            part = parts[name]
            for keys in _conventions_of(stated, stored["format"]):
                with contextlib.suppress(InputError):
                    dated = type(part)(**{k: v for k, v in part if k not in part.timed_keys} | keys)
                    if dated.keys_in_years() == part.keys_in_years():
                        parts[name] = dated
                        break
        return ResolvedTrade(parts["market"], parts["terms"])

    def restore(
        self, problem: ResolvedTrade, stored: Plain, arrays: Weights
    ) -> tuple[ResolvedTrade, Weights]:
        if stored["format"] <= 3 and isinstance(problem.market, LocalVolatility):
            arrays = arrays | fitted.named(table_of(problem.market))
        return fitted.restored(problem, arrays)

    def renamed(self, problem: ResolvedTrade, stored: Plain) -> Plain:
        """Up to format 11, delta, gamma and theta were those of a frozen model."""
        result = dict(stored["result"])
        for ending in ("", "_std_error") if stored["format"] <= 11 else ():
            for name in problem.market.greeks_that_refit():
                result[FROZEN[name] + ending] = result.pop(name + ending, None)
            if "delta" in problem.market.greeks_that_refit():
                result["delta" + ending] = result.get(STICKY_STRIKE + ending)
            elif FROZEN["delta"] in problem.market.plain_deltas():
                result[FROZEN["delta"] + ending] = result.get("delta" + ending)
        return result

    def stated_start(self, problem: ResolvedTrade) -> int:
        """A contract's memory is worked out from its terms, and a later release may correct it."""
        return problem.size


format_of.register(ResolvedTrade, lambda problem: TradeFormat())


def _in_years(described: Plain, own: Plain, today: str | None) -> ResolvedTrade:
    kinds = {
        "market": described["market"].get("model"),
        "payoff": described.get("option", {}).get("payoff"),
        "contract": described.get("contract"),
    }
    check_own_parts(kinds, own)
    market = own.get("market") or build_market(described["market"])
    terms = {k: described[k] | {"valuation_date": today} for k in described.keys() & set(TERMS)}
    return ResolvedTrade(market, own.get("contract") or build_terms(terms, own.get("payoff")))


def _conventions_of(stated: Plain, format_number: int) -> list[Plain]:
    """Return the readings of stated dates. Up to format 11, no calendar meant every day."""
    if format_number <= 11 and "valuation_date" in stated and "calendar" not in stated:
        return [stated, stated | {"calendar": "none"}]
    return [stated]
