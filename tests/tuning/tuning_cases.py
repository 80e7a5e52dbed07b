"""Measurements and states with known figures, for one chain."""

import math
from dataclasses import replace

import numpy as np

from torch_slba.dither.fourier import fourier_loop
from torch_slba.tuning.bounds import Limits
from torch_slba.tuning.measurement import Measurement
from torch_slba.tuning.state import TunerState

MODES = 7
LIMITS = Limits(peak_lr=0.03, schedule=1.0, kappa=math.inf)


def losses(centre, probes, radius=0.01, repeat=None, epsilon=0.0):
    repeat = None if repeat is None else np.array([repeat])
    probes = np.array(probes, dtype=float)[:, None]
    return Measurement.of(np.array([float(centre)]), repeat, probes, np.array([radius]), epsilon)


def bowl(slope=2.0, trace=14.0, radius=0.01, loss=3.0, modes=MODES, **options):
    """A loop on a round bowl, with one coordinate for each mode."""
    direction = np.sqrt(np.arange(1.0, modes + 1))
    gradient = slope * direction / np.linalg.norm(direction)
    points = radius * fourier_loop(modes)
    probes = loss + points @ gradient + trace / modes * np.square(points).sum(axis=1) / 2
    return losses(loss, probes, radius, **options)


def state(**figures):
    """A long run on the default bowl, with these figures changed."""
    usual = {"slope": 2, "curvature": 14, "curvature_square": 14**2, "radius": 0.01, "weight": 10}
    usual |= {"stiffness": 1, "moves": 100, "last_loss": 3, "recent_loss": 3, "mean_loss": 3}
    rows = {name: np.array([float(value)]) for name, value in (usual | figures).items()}
    return replace(TunerState.start(1), **rows)
