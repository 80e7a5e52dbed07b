"""Adapters for training libraries. Each module needs the extra of the same name."""
