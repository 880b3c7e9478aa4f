"""What is asked of a finished run: revaluation, scenarios, exposure and hedging error."""
