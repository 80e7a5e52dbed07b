"""One update of AdaptiveSLBA's tuning, for each chain."""

from dataclasses import replace

import numpy as np

from torch_slba.tuning import bounds, rough
from torch_slba.tuning.bounds import Limits
from torch_slba.tuning.measurement import Measurement, average
from torch_slba.tuning.progress import restart_if_changed, review
from torch_slba.tuning.radius import next_radius
from torch_slba.tuning.state import TunerState


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def update(old: TunerState, measured: Measurement, limits: Limits) -> TunerState:
    """The state after this measurement. Its ``time_step`` is for the step being taken."""
    state = (rough.update if measured.is_paired else _update_smooth)(old, measured, limits)
    if measured.valid.all():
        return state
    # A chain that met a loss that is not finite stays where it is, and probes nearer next time.
    none = np.zeros_like(old.time_step)
    skipped = replace(old, next_radius=measured.radius / 2, predicted_fall=none, time_step=none)
    return state.where(measured.valid, skipped)


def _update_smooth(old: TunerState, measured: Measurement, limits: Limits) -> TunerState:
    # The review judges the last step by the averages that planned it, so it comes first.
    state = restart_if_changed(review(old, measured, limits.schedule))
    state = average(state, measured)
    rules = (
        bounds.curvature_bound,
        bounds.move_bound,
        bounds.batch_bound,
        bounds.diffusion_bound,
        bounds.sampling_bound,
    )
    least = np.fmin.reduce([rule(state, measured, limits) for rule in rules])
    time_step = limits.schedule * np.where(np.isfinite(least), least, 0)
    return replace(
        state,
        time_step=time_step,
        predicted_fall=time_step * measured.slope**2,
        next_radius=next_radius(state, measured, old.last_loss, limits.peak_lr),
    )
