"""Where a table's header stands, and what each of its columns means: as stated, or by default."""

import dataclasses
import difflib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from deepbsde_tf.core.errors import InputError, suggestion, within
from deepbsde_tf.core.parameters import Keys, key_of
from deepbsde_tf.desk.readers.tabular.cells import is_number
from deepbsde_tf.desk.readers.tabular.columns import Column, heading
from deepbsde_tf.desk.readers.tabular.layouts import OF_SPOT, SHARE_UNITS, TIME_UNITS, Unit
from deepbsde_tf.desk.readers.tabular.sheets import HEADER_SEARCH, Row, Sheet
from deepbsde_tf.desk.readers.tabular.unknown_columns import is_label
from deepbsde_tf.desk.schema.dates import as_tenor, is_date

_SAMPLE = 20  # rows
_ALIKE = 0.5  # The similarity of two headings that may mean the same.
_COUNT = re.compile(r"volume|open int|\boi\b|size|count")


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

    def unknown(self, places: Iterable[int]) -> list[tuple[str | int, list[str]]]:
        """Return the heading, or else the position, and the cells of these columns."""
        return [(self.header.cells[place] or place + 1, self.cells(place)) for place in places]

    def lacking(self, names: Sequence[str], spellings: Keys | None = None) -> InputError:
        """Return the refusal of a table without these columns, with a guess at each."""
        shown = {name: (spellings or {}).get(name, name) for name in names}
        cause = (
            f"row {self.header.number}: the header needs a column "
            f"{' and '.join(map(repr, shown.values()))}; name it under columns, or give one value "
            "for it beside the table's path"
        )
        if dated := [word for name, word in shown.items() if self.known[name].kind == "date"]:
            cause += f", as {dated[0]} = YYYY-MM-DD"
        guesses = [self._guessed(shown)]
        if shown.keys() >= {"bid", "ask"}:  # One price may stand for both.
            rest = {k: word for k, word in shown.items() if k not in ("bid", "ask")}
            last = [title for title in self.header.cells if heading(title).startswith("last")]
            if last and (others := self._guessed(rest)) is not None:
                guesses.append(others | {"price": last[0]})
        header: Keys = {"header": self.header.number} if self.header.number > 1 else {}
        candidates = [{"columns": guess} | header for guess in guesses if guess]
        return self.sheet.layout.refusal(cause, self.header.cells[: self.sheet.width], *candidates)

    def _guessed(self, words: dict[str, str]) -> Keys | None:
        """Return the likeliest column for each of our names, by the user's word for it."""
        free = [k for k, meaning in enumerate(self.meanings) if meaning is None]
        columns: Keys = {}
        for name, word in words.items():
            if (place := self._likeliest(name, free)) is None:
                return None
            free.remove(place)
            columns[word] = self.header.cells[place] or place + 1
        return columns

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
        if (
            suits is is_number
        ):  # Any numbers would read, so the heading must tell, or leave no choice.
            counts = [k for k in fitting if _COUNT.search(heading(self.header.cells[k]))]
            fitting = [place for place in fitting if place not in counts]
            fitting = [k for k in fitting if len(fitting) == 1 or likeness(k) > _ALIKE]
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
    layout = sheet.layout
    named = [
        (k, our_name("columns: ", w, known)) for k, w in layout.named_places(header.cells, width)
    ]
    stated = dict(reversed(named))
    titles = header.cells + [""] * (max(stated, default=0) + 1 - len(header.cells))
    body = [row for row in body if row.cells != header.cells]  # Each section may repeat it.
    check_widths(Row(header.number, titles), body if checks_widths else [])
    _check_cells_are_not_fewer(sheet, header, body)
    constants = {our_name("", k, known): cell for k, cell in layout.constants.items()}
    if twice := constants.keys() & {name for _, name in named}:
        raise InputError(f"{min(twice)}: has both a column and one value; keep one")
    taken = {*(name for _, name in named), *constants}
    usual = (meaning(title, known) for title in titles)
    meanings = [stated.get(k, None if name in taken else name) for k, name in enumerate(usual)]
    # A column that serves a second name is repeated at the end, and so is each stated value.
    shared = [(place, name) for place, name in named if stated[place] != name]
    if constants or shared:
        filled = ((row, row.cells + [""] * (len(titles) - len(row.cells))) for row in body)
        body = [
            Row(row.number, [*cells, *(cells[k] for k, _ in shared), *constants.values()])
            for row, cells in filled
        ]
    header = Row(header.number, [*titles, *(titles[k] for k, _ in shared), *constants])
    meanings += [*(name for _, name in shared), *constants]
    body = _rewritten(sheet, body, meanings, known)
    return Headed(sheet, with_units(sheet, known), header, body, meanings, taken)


def _rewritten(
    sheet: Sheet, body: list[Row], meanings: list[str | None], known: dict[str, Column]
) -> list[Row]:
    """Return the rows after the layout's `pattern` and `values`."""
    layout = sheet.layout
    for word in {*layout.patterns, *layout.translations}:
        key = "pattern: " if word in layout.patterns else "values: "
        places = [k for k, name in enumerate(meanings) if name == our_name(key, word, known)]
        if not places:
            raise InputError(f"{key}{word:.60}: no column has that meaning; name it under columns")
        body = [Row(row.number, list(row.cells)) for row in body]
        for row in body:
            with within(f"row {row.number}: "):
                for place in (place for place in places if place < len(row.cells)):
                    row.cells[place] = layout.rewritten(word, row.cells[place])
    return body


def _check_cells_are_not_fewer(sheet: Sheet, header: Row, body: list[Row]) -> None:
    """Refuse a heading that has no cell on any row, as the cells may then stand under others."""
    widths = {sheet.written_widths.get(row.number, 0) for row in body}
    missing = len(header.cells) - max(widths, default=0)
    is_short = len(body) > 2 and len(widths) == 1 and 0 < missing < len(header.cells)
    if is_short and not all(is_label(title) or not title for title in header.cells[-missing:]):
        fewer = "one cell" if missing == 1 else f"{missing} cells"
        raise InputError(
            f"row {header.number}: each row has {fewer} fewer than the header, so cells may "
            "stand under the wrong headings; remove the heading that has no cells"
        )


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
