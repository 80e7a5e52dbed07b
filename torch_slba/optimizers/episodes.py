"""Finding out whether AdaptiveSLBA's parameters are a policy that acts in a simulator."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_slba.arrays import Array
from torch_slba.evaluation.evaluator import Evaluator
from torch_slba.evaluation.modules import watching_modules
from torch_slba.evaluation.tensor_notes import tensors_among
from torch_slba.optimizers.loop_step import LoopStep
from torch_slba.transfers import on_host
from torch_slba.tuning.policies import LARGEST_GROWTH, LEAST_TICKS

# In units of lr.
_WILD_RADII = (100.0, 400.0)


def are_played(loop_at: Callable[[float], LoopStep], evaluator: Evaluator, centre: Array) -> bool:
    """Whether the closure runs one module again and again, on what its bounded outputs led to."""
    calls, ranks = evaluator.outermost_calls, evaluator.ranks
    if ranks.any(len(calls) != 1 or calls.total() < LEAST_TICKS):
        return False
    (policy,), (near, far), before = calls, map(loop_at, _WILD_RADII), evaluator.calls
    sums: list[Tensor] = []

    def note(module: nn.Module, args: tuple, kwargs: dict[str, Any], call: Callable) -> Any:
        if module is policy:
            given = (each for each in tensors_among((args, kwargs)) if each.is_floating_point())
            sums.extend(each.abs().nansum(dtype=torch.float32) for each in given)
        return call()

    try:
        with watching_modules(note):
            change = np.abs(near.measure(evaluator) - centre).mean()
        seen, probes = on_host(sums).tolist() if sums else [], evaluator.calls - before
        if not ranks.any(seen != seen[: len(seen) // probes] * probes):
            return False
        return bool(np.abs(far.measure(evaluator) - centre).mean() <= LARGEST_GROWTH * change)
    except Exception:
        # A simulator may refuse wild actions. A fault of the closure shows again in the step.
        return False
