"""The other markets on which a book is priced. Each is made and fitted once, for all trades."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from deepbsde_tf.core.errors import InputError, within
from deepbsde_tf.core.parameters import Plain
from deepbsde_tf.desk.book import totals
from deepbsde_tf.desk.book.value_at_risk import value_at_risk
from deepbsde_tf.desk.markets import Market
from deepbsde_tf.desk.markets.stress import Stress
from deepbsde_tf.desk.readers.documents.books import StatedBook
from deepbsde_tf.desk.readers.market_data.history_days import read_days
from deepbsde_tf.desk.readers.market_data.scenario_tables import Named, read_stresses
from deepbsde_tf.desk.risk.repricing import REPRICED_SCRAMBLES
from deepbsde_tf.desk.risk.scenarios import Pair, label_of, place_of


@dataclass(frozen=True, eq=False)
class ScenarioSet:
    labels: list[Plain]  # the first keys of each scenario's row, or its `error`
    stresses: list[Stress]  # of those without an error
    whole: list[Market]  # the market as it is, and then after each of the stresses
    factors: list[str] = field(default_factory=list)  # What the days of a history move.

    @classmethod
    def of(cls, book: StatedBook, rows: list[Named], survives: bool = False) -> "ScenarioSet":
        """If it `survives` a bad row, that loses no other. Else it is refused before any work."""
        labels, stresses, markets = [], [], [book.market.stressed(Stress())]
        for label, place, stress in rows:
            try:
                with within(f"{place}: "):
                    if isinstance(stress, str):
                        raise InputError(stress)
                    markets.append(book.market.stressed(stress))
                labels.append(label)
                stresses.append(stress)
            except InputError as error:
                if not survives:
                    raise
                labels.append(label | {"error": str(error)})
        return cls(labels, stresses, markets)

    @cached_property
    def digest(self) -> str:
        numbers = [np.ravel(part).tolist() for stress in self.stresses for part in stress]
        return hashlib.sha256(repr(numbers).encode()).hexdigest()

    def markets(self, places: tuple[int, ...]) -> list[Market]:
        """Of these assets alone."""
        return [market.of_assets(list(places)) for market in self.whole]

    def summed(self, key: str, positions: list[tuple[float, list[Any]]], complete: bool) -> object:
        """The book's answer under this `key`, from each position's quantity and cells."""
        if key == "var":
            changes = sum(
                (q * np.array(cells) for q, cells in positions),
                np.zeros((len(self.labels), REPRICED_SCRAMBLES)),
            )
            days = [label["date"] for label in self.labels]
            return value_at_risk(changes, days, self.factors) | {"complete": complete}
        found = (
            totals.scenario(
                [totals.Held(q, own[k], own[k].get("error_parts", {})) for q, own in positions]
            )
            | {"complete": complete}
            for k in range(len(self.stresses))
        )
        return [label if "error" in label else label | next(found) for label in self.labels]


def scenario_sets(
    book: StatedBook, pairs: list[Pair], stress: object, var: object
) -> dict[str, ScenarioSet]:
    """Those that are asked for, by their keys in the total."""
    sets = {}
    if pairs:
        rows = [Named(label_of(pair), place_of(pair), Stress(*pair)) for pair in pairs]
        sets["scenarios"] = ScenarioSet.of(book, rows)
    if stress is not None:
        with within("stress: "):
            rows = book.read_table("stress", stress, lambda sheet: read_stresses(sheet, book.names))
        sets["stress"] = ScenarioSet.of(book, rows, survives=True)
    if var is not None:
        with within("var: "):
            names = book.names if book.market.asset_names() else None
            rows, factors = book.read_table(
                "var", var, lambda sheet: read_days(sheet, names, book.names, book.today)
            )
            sets["var"] = replace(ScenarioSet.of(book, rows), factors=factors)
    return sets
