"""The methods, with the training loop and the evaluation loop that they share."""
