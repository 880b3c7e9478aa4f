"""The race on notes: with ORE, and with our own release 0.2.0."""
