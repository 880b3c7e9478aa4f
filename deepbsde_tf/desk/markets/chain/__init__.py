"""From an option chain's bids and asks to forwards and implied volatilities."""
