"""All that adapts a user's training loop and optimizer: `wrap`, averaging, checkpoints, charts."""
