"""A book: many trades in one market, with their totals."""
