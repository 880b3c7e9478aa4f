"""Sensitivities of a trained method's price."""
