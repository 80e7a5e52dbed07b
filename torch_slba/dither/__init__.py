"""The random dither paths, from a seed. Nothing here knows of manifolds or losses."""
