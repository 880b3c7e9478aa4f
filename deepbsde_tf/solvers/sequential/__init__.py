"""Schemes that fit one date after another, from maturity back to today."""
