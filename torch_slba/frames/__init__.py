"""The paper's general case: vector fields that move with the point and define the metric."""

from torch_slba.frames.standard import projected_frame, rotation_frame

__all__ = ["projected_frame", "rotation_frame"]
