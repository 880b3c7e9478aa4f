"""Training, evaluation, random streams and checkpoints. It knows no option and no method."""
