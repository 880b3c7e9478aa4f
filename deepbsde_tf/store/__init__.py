"""Saved runs and their migrations."""
