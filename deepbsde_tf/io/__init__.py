"""Files in and out: trades, tables, saved runs, SavedModels and plots."""
