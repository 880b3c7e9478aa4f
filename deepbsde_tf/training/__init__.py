"""The subnetworks, the training loop, the optimizers, the sampler and the checkpoints."""
