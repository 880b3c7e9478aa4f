"""What a saved run holds of a trade."""
