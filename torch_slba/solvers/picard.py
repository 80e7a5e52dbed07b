"""The solver of AdaptiveSLBA: measure on the undisturbed loop, then integrate once."""

import numpy as np

from torch_slba.arrays import Array

# The RMS of θ. It keeps the sine nearly linear for all but outlying probes.
_ANGLE = 0.2


def integrate_loop(loop: Array, losses: Array, radius: Array, time_step: Array) -> Array:
    """The first Picard iterate of du/ds = cos(θ) b₁' − sin(θ) b₂', as (chains, modes).

    ``loop`` is (probes, modes), ``losses`` is (probes, chains), and the others are per chain.
    b₁ is the loop and b₂' points along it, with the area that descends for ``time_step``.
    """
    probes, modes = loop.shape
    deviation = losses - losses.mean(axis=0)
    # The first bound keeps θ small, and the second keeps the cosine's term below the sine's.
    inverse_gain = np.maximum(
        np.sqrt((deviation**2).mean(axis=0)),
        modes * radius**2 / np.where(time_step > 0, time_step, np.inf),
    )
    inverse_gain = np.where(inverse_gain > 0, inverse_gain, 1) / _ANGLE
    angle = np.where(time_step > 0, deviation / inverse_gain, 0)
    edges = np.diff(loop, axis=0, append=loop[:1])
    # The loop closes, so subtracting 1 from the cosine changes nothing but the rounding.
    along_first = radius[:, None] * ((np.cos(angle) - 1).T @ edges)
    along_second = (time_step * inverse_gain / radius)[:, None] * (np.sin(angle).T @ loop) / probes
    return along_first - along_second
