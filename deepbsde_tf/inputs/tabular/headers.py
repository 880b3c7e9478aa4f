"""Where a table's header stands, and what each of its columns means: as stated, or by default."""

import dataclasses
import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass

from deepbsde_tf.errors import InputError, suggestion
from deepbsde_tf.inputs.tabular.cells import is_number
from deepbsde_tf.inputs.tabular.columns import Column, heading
from deepbsde_tf.inputs.tabular.layouts import OF_SPOT, SHARE_UNITS, TIME_UNITS, Bare, Unit
from deepbsde_tf.inputs.tabular.sheets import HEADER_SEARCH, Row, Sheet
from deepbsde_tf.schema.dates import as_tenor, is_date
from deepbsde_tf.schema.parameters import Keys, key_of

_SAMPLE = 20  # rows


@dataclass(frozen=True)
class Headed:
    """A stated value for a whole column has become a column."""

    sheet: Sheet
    known: dict[str, Column]  # with their stated units
    header: Row
    body: list[Row]
    meanings: list[str | None]  # of each column
    stated: set[str]  # the names of those that the user gave

    def cells(self, place: int) -> list[str]:
        return [row.cells[place] if place < len(row.cells) else "" for row in self.body]

    def check_width(self, row: Row) -> None:
        if len(row.cells) > len(self.header.cells):
            raise InputError(
                f"has {len(row.cells)} cells under {len(self.header.cells)} headings; a cell with "
                "a comma needs quotes"
            )

    def lacking(self, names: Sequence[str], spellings: Keys | None = None) -> InputError:
        """The refusal of a table without these columns, with a guess at each."""
        free = [k for k, meaning in enumerate(self.meanings) if meaning is None]
        columns: Keys = {}
        more: Keys = {"header": self.header.number} if self.header.number > 1 else {}
        shown = [(spellings or {}).get(name, name) for name in names]
        for name, word in zip(names, shown, strict=True):
            place = self._likeliest(name, free)
            if place is not None:
                free.remove(place)
                columns[word] = self.header.cells[place] or place + 1
            elif self.known[name].kind == "date":
                more[word] = Bare("YYYY-MM-DD")
            else:
                columns[word] = "HEADING"
        return self.sheet.layout.refusal(
            f"row {self.header.number}: the header needs a column {' and '.join(map(repr, shown))}",
            self.header.cells[: self.sheet.width],
            **({"columns": columns} if columns else {}),
            **more,
        )

    def _likeliest(self, name: str, places: list[int]) -> int | None:
        """Of those whose cells are of its kind, the one with the most similar heading."""
        tests = {
            "date": is_date,
            "time": lambda cell: is_number(cell) or as_tenor(cell) or is_date(cell),
            **dict.fromkeys(("name", "word"), lambda cell: not is_number(cell)),
        }
        suits = tests.get(self.known[name].kind, is_number)

        def likeness(place: int) -> float:
            words = heading(self.header.cells[place])
            return (name in words) + difflib.SequenceMatcher(None, name, words).ratio()

        samples = {place: list(filter(None, self.cells(place)[:_SAMPLE])) for place in places[:99]}
        fitting = [place for place, cells in samples.items() if cells and all(map(suits, cells))]
        return max(fitting, key=likeness, default=None)


def meaning(cell: str, known: dict[str, Column]) -> str | None:
    words = heading(cell)
    spellings = words, words.replace(" ", "")
    matching = (k for k, c in known.items() if any(re.fullmatch(c.headings, s) for s in spellings))
    return next(matching, None)


def our_name(key: str, word: str, known: dict[str, Column]) -> str:
    """The column that a user means by a word under the layout's `key`."""
    name = key_of(word) if key_of(word) in known else meaning(word, known)
    if name is None:
        raise InputError(f"{key}{word:.60}: unknown key; {suggestion(word, known)}")
    return name


def with_units(sheet: Sheet, known: dict[str, Column]) -> dict[str, Column]:
    layout = sheet.layout
    units = {our_name("unit: ", word, known): unit for word, unit in layout.units.items()}
    if layout.unit is not None:
        main = [
            k for k, c in known.items() if (c.main or c.kind == "time") and _suits(layout.unit, c)
        ]
        if not main:
            raise InputError(
                f"unit: {layout.unit} suits none of this table's values; name a column"
            )
        units = dict.fromkeys(main, layout.unit)
    for name, unit in units.items():
        if not _suits(unit, known[name]):
            raise InputError(f"unit: {name}: cannot be in {unit}")
    return {k: dataclasses.replace(c, unit=units.get(k, c.unit)) for k, c in known.items()}


def _suits(unit: Unit, column: Column) -> bool:
    if column.kind in ("name", "word", "date", "time"):
        return column.kind == "time" and unit in TIME_UNITS
    if unit == OF_SPOT:
        return column.of_spot
    return isinstance(unit, float) or (unit in SHARE_UNITS and column.kind != "amount")


def headed(sheet: Sheet, known: dict[str, Column], checks_widths: bool = True) -> Headed:
    """A reader that survives a bad row checks each one's width itself."""
    header, body = _header_and_body(sheet, known)
    width = max(len(row.cells) for row in [header, *body[:_SAMPLE]])
    places = sheet.layout.places(header.cells, width)
    stated = {place: our_name("columns: ", word, known) for place, word in places.items()}
    titles = header.cells + [""] * (max(places, default=0) + 1 - len(header.cells))
    check_widths(Row(header.number, titles), body if checks_widths else [])
    constants = {our_name("", k, known): cell for k, cell in sheet.layout.constants.items()}
    if twice := constants.keys() & set(stated.values()):
        raise InputError(f"{min(twice)}: has both a column and one value; keep one")
    taken = {*stated.values(), *constants}
    usual = (meaning(title, known) for title in titles)
    meanings = [stated.get(k, None if name in taken else name) for k, name in enumerate(usual)]
    if constants:
        filled = ((row, row.cells + [""] * (len(titles) - len(row.cells))) for row in body)
        body = [Row(row.number, [*cells, *constants.values()]) for row, cells in filled]
    header = Row(header.number, [*titles, *constants])
    return Headed(sheet, with_units(sheet, known), header, body, [*meanings, *constants], taken)


def _header_and_body(sheet: Sheet, known: dict[str, Column]) -> tuple[Row, list[Row]]:
    """Unless it is stated, the header is the row that names the most columns."""
    rows, comment = sheet.rows, sheet.last_comment
    if comment is not None:
        surplus = not comment.cells[0] and len(comment.cells) > len(rows[0].cells)
        rows = [Row(comment.number, comment.cells[sheet.delimiter == " " and surplus :]), *rows]

    def named(place: int) -> tuple[int, bool, bool]:
        cells = rows[place].cells[:99]
        found = {meaning(cell, known) for cell in cells} - {None}
        return len(found), comment is None or place > 0, len(cells) > 1

    first = 0 if sheet.has_stated_header else max(range(min(len(rows), HEADER_SEARCH)), key=named)
    return rows[first], sheet.without_footer(rows[first + 1 :])


def check_widths(header: Row, body: list[Row]) -> None:
    wide = next((row for row in body if len(row.cells) > len(header.cells)), None)
    if wide is not None:
        raise InputError(
            f"row {wide.number}: has {len(wide.cells)} cells under {len(header.cells)} headings; "
            "a decimal comma needs quotes, or semicolons between the cells. If the header is not "
            f"row {header.number}, state header"
        )
