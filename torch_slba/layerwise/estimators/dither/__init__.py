"""The plain dither, of docs/layerwise.md: shift all outputs at random, for each example."""
