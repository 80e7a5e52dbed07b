"""What the optimizers remember of their measurements. Each field has one value for each chain."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from torch_slba.arrays import Array, Mask


@dataclass(frozen=True)
class Estimates:
    """The figures that both optimizers report. They are all that SLBA keeps."""

    #: The RMS distance of the last probes' coordinates from the centre.
    radius: Array
    #: The running RMS of the gradient's norm.
    slope: Array
    #: The running mean of the Hessian's trace.
    curvature: Array
    #: The number of steps that those averages hold, each discounted by its age.
    weight: Array
    #: The factor on the gradient in the last move.
    time_step: Array

    @classmethod
    def start(cls, chains: int) -> Self:
        return cls(*(np.zeros(chains) for _ in fields(cls)))

    @classmethod
    def load(cls, record: Mapping[str, Any]) -> Self:
        """From the saved record of a run, which holds the result of ``save`` under "tuning"."""
        return cls(*(np.array(record["tuning"][field.name], dtype=float) for field in fields(cls)))

    def save(self) -> dict[str, list[float]]:
        return {name: values.tolist() for name, values in vars(self).items()}

    def where(self, chosen: Mask, other: Self) -> Self:
        """This state for the chosen chains, and the other for the rest."""
        mixed = {name: np.where(chosen, own, vars(other)[name]) for name, own in vars(self).items()}
        return type(self)(**mixed)


@dataclass(frozen=True)
class TunerState(Estimates):
    """All that AdaptiveSLBA's next radius and time step depend on."""

    #: The radius that the next step asks for, or 0 before the first.
    next_radius: Array
    #: The running mean of the squared trace.
    curvature_square: Array
    #: The running mean of the difference between two evaluations at one point.
    evaluation_noise: Array
    #: The loss at the last centre, and the fall from it that the slope predicted.
    last_loss: Array
    predicted_fall: Array
    #: The number of moves whose outcome has been seen.
    moves: Array
    #: The same, with each counted by its noisiness and the square of its schedule.
    noisy_moves: Array
    #: The running mean of the absolute change of the loss from one centre to the next.
    fluctuation: Array
    #: The running mean of the probes' mean change that the trace does not explain.
    roughness: Array
    #: Near 0 while the loss falls as predicted, and near 1 where batches or noise hide the fall.
    noisiness: Array
    #: The curvature along the moves, as a multiple of what the trace suggests; 0 if not yet known.
    stiffness: Array
    #: The mean loss of the recent steps, and of all steps.
    recent_loss: Array
    mean_loss: Array

    @property
    def trace(self) -> Array:
        """The RMS of the Hessian's trace, which stays safe where its mean passes through zero."""
        return np.sqrt(self.curvature_square)

    @classmethod
    def load(cls, record: Mapping[str, Any]) -> Self:
        if record["format_version"] == 1:
            record = {"tuning": _from_format_1(record["tuning"], record["noisy"])}
        return super().load(record)


def start_at(radius: Array) -> TunerState:
    """A new start with this radius, for when narrower loops turn out to have measured noise."""
    return replace(TunerState.start(len(radius)), next_radius=radius)


def _from_format_1(saved: Mapping[str, Any], noisy: bool) -> dict[str, Array]:
    """Format 1 had other names, and kept its levels of the loss relative to the last one."""
    old = {name: np.array(values, dtype=float) for name, values in saved.items()}
    return old | {
        # In a closure that is not random, its noise stood for four times the roughness.
        "evaluation_noise": old["noise"] * noisy,
        "roughness": old["noise"] / 4 * (not noisy),
        "predicted_fall": old["predicted"],
        "moves": old["judged"],
        # It did not keep the past schedule, so every move counts in full.
        "noisy_moves": old["judged"] * np.minimum(old["noisiness"], 1),
        "fluctuation": old["swing"],
        "recent_loss": old["last_loss"] + old["level"],
        # Nor the mean of all steps, which lies between the recent level and its peak.
        "mean_loss": old["last_loss"] + np.maximum(old["level"], (old["level"] + old["peak"]) / 2),
    }
