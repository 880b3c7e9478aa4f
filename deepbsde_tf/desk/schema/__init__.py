"""What a user may state: validated keys, and dates as times in years."""
