"""What is computed from a trained method: Greeks, revaluation, exposure and hedging error."""
