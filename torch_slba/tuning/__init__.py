"""Time step and radius from measured slope and curvature. No tensors of parameters."""
