"""The benchmark problems. Each builder takes a seed and returns a fresh problem."""
