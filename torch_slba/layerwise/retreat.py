"""Taking back the plain dither's last moves, if they led to where the loss is not finite."""

from dataclasses import replace

import numpy as np

from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.runner import Request
from torch_slba.layerwise.layout.passes import Passes
from torch_slba.layerwise.plain_step import along_stretch
from torch_slba.layerwise.run import LayerwiseRun
from torch_slba.layerwise.updates import Outcome


def retreat(run: LayerwiseRun, members: TrainedParameters, passes: Passes) -> Outcome:
    """For a batch with such a loss. If it has as many at the earlier weights, the data is bad."""
    if run.stretch is None:
        return Outcome(run)
    points = [along_stretch(run.stretch, [*members], share) for share in (0.5, 0.0)]
    # The present weights are tried again, since a closure may also fail by chance.
    losses = passes.gather([passes.run(Request(weights=point)) for point in ({}, *points)])[0]
    now, *earlier = (~np.isfinite(losses[1:])).sum(1)
    if min(earlier) >= now:
        return Outcome(run)
    shortened = replace(run, check=run.check.halved(run.dither.length))
    return Outcome(shortened, replaced=points[int(np.argmin(earlier))])
