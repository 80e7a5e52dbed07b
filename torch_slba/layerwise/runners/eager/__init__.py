"""The runner for models in torch. One tracer sees each pass, and a cache shortens later ones."""
