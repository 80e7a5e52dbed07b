"""LayerwiseSLBA: a dither for each example, at the outputs of the layers."""
