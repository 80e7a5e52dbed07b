"""This package beside its peers. Run ``python -m examples.benchmarks --help``."""
