"""The parameters as batches of points, and the one copy that a step keeps of them."""
