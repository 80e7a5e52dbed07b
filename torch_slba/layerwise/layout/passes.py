"""A runner's passes, read as the losses of examples."""

from typing import NamedTuple

import numpy as np

from torch_slba.arrays import Array
from torch_slba.evaluation.ranks import Ranks
from torch_slba.layerwise.contracts.runner import Request, Runner, Survey
from torch_slba.layerwise.contracts.stream import Search, TracePlan
from torch_slba.layerwise.layout.batch import Batch


class Passes(NamedTuple):
    """What the survey showed, and the means to make further passes."""

    runner: Runner
    ranks: Ranks
    survey: Survey
    batch: Batch
    #: The losses of this rank's examples.
    centre: Array

    @classmethod
    def begin(cls, runner: Runner, ranks: Ranks, stream: Search | TracePlan | None) -> "Passes":
        survey = runner.survey(stream)
        batch = ranks.attempt(lambda: Batch(survey))
        return cls(runner, ranks, survey, batch, batch.by_example(survey.losses))

    def run(self, request: Request) -> Array:
        return self.batch.by_example(self.runner.run(request).losses)

    def gather(self, losses: Array | list[Array]) -> tuple[Array, slice]:
        """The centre and these passes' losses, for the examples of all ranks; and where ours lie.

        Each rank's examples count by their tokens, as they would in one batch.
        """
        own = np.vstack([self.centre, *losses]), self.batch.tokens
        parts, tokens = zip(*self.ranks.gather(own), strict=True)
        examples = [part.shape[1] for part in parts]
        weights = np.array(tokens) / np.average(tokens, weights=examples)
        first = sum(examples[: self.ranks.rank])
        ours = slice(first, first + self.batch.examples)
        return np.hstack(parts) * np.repeat(weights, examples), ours
