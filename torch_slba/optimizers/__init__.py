"""The two optimizers and what they share."""
