"""From losses to the length of a step. Nothing here sees the model."""
