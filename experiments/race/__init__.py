"""The race on notes with ORE."""
