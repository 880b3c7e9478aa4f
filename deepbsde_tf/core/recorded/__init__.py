"""Arithmetic that is recorded in place of being carried out, with its derivatives."""
