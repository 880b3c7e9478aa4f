"""The bracket: a learned policy bounds the price on one side, and a martingale on the other."""
