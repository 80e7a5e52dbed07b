"""Schedules for the inverse temperature κ, used like torch's learning-rate schedulers."""

import math
from abc import ABC, abstractmethod
from typing import Any

from torch.optim import Optimizer

_FORMAT_VERSION = 1


class _KappaScheduler(ABC):
    """Sets each group's κ to its starting value times a factor that depends on the step count.

    It writes only ``kappa`` and ``initial_kappa``, so an lr scheduler can run beside it.
    """

    def __init__(self, optimizer: Optimizer, max_kappa: float, last_epoch: int) -> None:
        groups = getattr(optimizer, "param_groups", None)
        if not groups or any("kappa" not in group for group in groups):
            raise TypeError(
                f"{type(optimizer).__name__} has no kappa to schedule. "
                "Pass an SLBA or AdaptiveSLBA optimizer."
            )
        if not max_kappa > 0:
            raise ValueError(f"max_kappa must be positive, not {max_kappa}.")
        if last_epoch < -1:
            raise ValueError(f"last_epoch must be -1 or a step count, not {last_epoch}.")
        key = "kappa" if last_epoch == -1 else "initial_kappa"
        if any(key not in group for group in groups):
            raise KeyError(
                "Resuming with last_epoch needs 'initial_kappa' in every parameter group. Load "
                "the optimizer's state_dict first, or leave last_epoch at -1."
            )
        if all(math.isinf(group[key]) for group in groups):
            raise ValueError(
                "kappa is infinite, so there is nothing to anneal. Give the optimizer the "
                "starting value, such as kappa=1.0."
            )
        self.optimizer = optimizer
        self.max_kappa = float(max_kappa)
        self.base_kappas = [float(group[key]) for group in groups]
        self.last_epoch = last_epoch
        self.step()

    def step(self) -> None:
        """Advance the schedule. Call it after ``optimizer.step``."""
        self.last_epoch += 1
        self._write_groups()

    def get_last_kappa(self) -> list[float]:
        """The κ that the schedule last gave each group."""
        factor = self._factor()
        # A group without noise stays without.
        return [
            base if math.isinf(base) else min(base * factor, self.max_kappa)
            for base in self.base_kappas
        ]

    def state_dict(self) -> dict[str, Any]:
        """Plain numbers and strings, which ``torch.load(weights_only=True)`` accepts."""
        state = {key: value for key, value in vars(self).items() if key != "optimizer"}
        return state | {"base_kappas": list(self.base_kappas), "format_version": _FORMAT_VERSION}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume, and set the optimizer's κ to match. A state that is refused changes nothing."""
        state = dict(state_dict)
        if state.get("format_version", _FORMAT_VERSION) > _FORMAT_VERSION:
            raise ValueError("This schedule was saved by a newer torch_slba. Upgrade to load it.")
        if state.keys() != self.state_dict().keys():
            raise ValueError(
                f"This is not the state of a {type(self).__name__}: it has the keys "
                f"{sorted(state)}. Build the kind of schedule that saved it."
            )
        if len(state["base_kappas"]) > len(self.optimizer.param_groups):
            raise ValueError(
                f"The saved schedule has {len(state['base_kappas'])} parameter groups and the "
                f"optimizer {len(self.optimizer.param_groups)}. Add the missing groups first."
            )
        del state["format_version"]
        vars(self).update(state, base_kappas=list(state["base_kappas"]))
        self._write_groups()

    def _write_groups(self) -> None:
        groups = self.optimizer.param_groups
        # A group added later joins the schedule where it stands.
        for group in groups[len(self.base_kappas) :]:
            self.base_kappas.append(float(group.get("initial_kappa", group["kappa"])))
        for group, base, kappa in zip(groups, self.base_kappas, self.get_last_kappa(), strict=True):
            group.update(initial_kappa=base, kappa=kappa)

    @abstractmethod
    def _factor(self) -> float:
        """κ divided by its starting value, after ``last_epoch`` steps."""


class GeometricKappa(_KappaScheduler):
    """κ = κ₀ · gamma^t after t calls of ``step``, up to ``max_kappa``.

    This is the usual choice in practice. To go from κ₀ to κ₁ in T steps, take
    ``gamma = (κ₁ / κ₀) ** (1 / T)``.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        gamma: float,
        *,
        max_kappa: float = math.inf,
        last_epoch: int = -1,
    ) -> None:
        if not 1 <= gamma < math.inf:
            raise ValueError(
                f"gamma must be finite and at least 1, not {gamma}. kappa is an inverse "
                "temperature, so cooling raises it: try gamma=1.01."
            )
        self.gamma = float(gamma)
        super().__init__(optimizer, max_kappa, last_epoch)

    def _factor(self) -> float:
        try:
            return self.gamma**self.last_epoch
        except OverflowError:
            return math.inf


class LogarithmicKappa(_KappaScheduler):
    """κ = κ₀ · log(e + t/timescale) after t calls of ``step``, up to ``max_kappa``.

    This is the slow cooling of the classical convergence theorems for simulated annealing.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        timescale: float = 1.0,
        *,
        max_kappa: float = math.inf,
        last_epoch: int = -1,
    ) -> None:
        if not 0 < timescale < math.inf:
            raise ValueError(f"timescale must be a positive number of steps, not {timescale}.")
        self.timescale = float(timescale)
        super().__init__(optimizer, max_kappa, last_epoch)

    def _factor(self) -> float:
        return math.log(math.e + self.last_epoch / self.timescale)
