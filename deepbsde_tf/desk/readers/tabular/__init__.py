"""Any table, from a file's cells up to named columns. It knows nothing of trades."""
