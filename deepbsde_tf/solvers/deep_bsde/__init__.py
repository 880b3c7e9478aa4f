"""What the backward and forward methods share: the networks of Z, their training and Y_0."""
