"""Stochastic control: a feedback law from the mean cost, and the value that hedges it."""
