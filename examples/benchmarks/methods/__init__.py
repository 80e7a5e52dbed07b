"""The optimizers under test, each behind the same small function."""
