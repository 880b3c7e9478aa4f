"""Any payoff, as events in a small language that is parsed and never executed."""
