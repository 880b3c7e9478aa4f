"""Contracts, models and risk."""
