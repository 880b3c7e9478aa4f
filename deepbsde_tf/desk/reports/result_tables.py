"""The CSV tables that a command fills as its trades are priced."""

from pathlib import Path
from typing import Self

from deepbsde_tf.core.errors import InputError
from deepbsde_tf.desk.reports.csv_files import CASH_FLOW_COLUMNS, TRADE_COLUMNS, CsvFile, trade_row
from deepbsde_tf.desk.risk.cash_flows import cash_flows
from deepbsde_tf.solvers.record import Record


class Tables:
    """A table of results and one of cash flows, at these paths. Either may be None."""

    def __init__(self, results: Path | None, payments: Path | None = None) -> None:
        self._paths = results, payments
        self._results: CsvFile | None = None
        self._payments: CsvFile | None = None
        self._failure: InputError | None = None

    def open(self) -> Self:
        """Refuse a path that cannot be written, before any work."""
        results, payments = self._paths
        self._payments = CsvFile(payments, CASH_FLOW_COLUMNS) if payments else None
        self._results = CsvFile(results, TRADE_COLUMNS) if results else None
        return self

    def add_cash_flows(self, file: Path, record: Record) -> None:
        """Add a trade's expected payments. A table that cannot be made does not cost the price."""
        try:
            if self._payments:
                self._payments.add(*({"file": str(file), **row} for row in cash_flows(record)))
        except InputError as error:
            record.result.warnings.append(f"The cash flows were not written: {error}.")

    def add_result(self, file: Path, record: Record | None, failure: str) -> None:
        """Add a row. The table may be open in a spreadsheet, so the next trade tries again."""
        try:
            if self._results:
                self._results.add(trade_row(str(file), record, failure))
            self._failure = None
        except InputError as error:
            self._failure = error

    def unwritten(self) -> str | None:
        """If the last row could not be written, save the table elsewhere and say so."""
        if self._failure is None or self._results is None:
            return None
        return f"{self._failure}{self._results.rescue()}"
