"""torchzero's MeZO."""

import torch
import torchzero
from torch import Tensor


def mezo_optimizer(parameters: list[Tensor], lr: float, radius: float) -> torch.optim.Optimizer:
    """Gaussian directions, as in the MeZO paper. torchzero seeds them by the step alone."""
    # Without return_approx_loss it spends a third evaluation a step, only to report the loss.
    estimator = torchzero.m.MeZO(h=radius, distribution="gaussian", return_approx_loss=True)
    return torchzero.Optimizer(parameters, estimator, torchzero.m.LR(lr))
