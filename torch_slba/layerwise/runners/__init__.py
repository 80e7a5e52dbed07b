"""The ways to call a closure. Each meets `contracts.runner.Runner`."""
