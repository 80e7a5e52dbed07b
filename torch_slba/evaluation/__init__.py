"""Calling the closure safely: random state, precision and ranks. No mathematics."""
