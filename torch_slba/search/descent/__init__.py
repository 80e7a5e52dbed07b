"""Descent to the nearest minimum, by the method that suits the loss."""
