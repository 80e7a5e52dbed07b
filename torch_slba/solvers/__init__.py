"""Where to measure, and how to combine the measurements. No manifolds, no closures."""
