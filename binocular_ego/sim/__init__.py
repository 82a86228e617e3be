"""A simulated world with exact ground truth."""
