"""From one asset's implied volatilities to the local volatility that paths read."""
