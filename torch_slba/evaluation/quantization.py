"""Keeping bitsandbytes' 8-bit layers from rounding their inputs during a step.

They round activations as well as weights, by more than a dither changes them, so that the probes
would measure only rounding. Backpropagation through such a layer ignores that rounding too.
"""

import sys
from collections.abc import Iterable
from contextlib import ExitStack

from torch import nn

# Features above the threshold count as outliers, and stay in floating point. Zero means none.
_THRESHOLD = 1e-6


def suspend_input_rounding(modules: Iterable[nn.Module], until: ExitStack) -> None:
    # A model can hold such a layer only if its library is loaded.
    if (layers := sys.modules.get("bitsandbytes.nn")) is not None:
        for module in modules:
            if isinstance(module, layers.Linear8bitLt):
                until.callback(setattr, module.state, "threshold", module.state.threshold)
                module.state.threshold = _THRESHOLD
