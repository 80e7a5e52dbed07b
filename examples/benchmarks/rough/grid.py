"""A rival's search over both its radius and its rate."""

import statistics
from dataclasses import replace

from ..store import Result
from ..study import Fetch, Outcome, Study, score

MOST_SETTINGS = 30
NEIGHBOURS = ((-1, 0), (1, 0), (0, -1), (0, 1))


class GridStudy(Study):
    """Moves over the grid until the best setting's four neighbours have all been tried.

    One seed says little on these problems, so a setting is judged by the mean over all of them.
    """

    def conduct(self, fetch: Fetch) -> Outcome:
        tried: dict[tuple[int, int], list[Result]] = {}
        best, waiting = (0, 0), [(0, 0)]
        while waiting and len(tried) < MOST_SETTINGS:
            tried[waiting[0]] = self._results(fetch, *waiting[0])
            # Ties go to the earlier setting, so that a solved problem ends the search.
            best = min(tried, key=lambda powers: _mean_loss(tried[powers]))
            around = [(best[0] + wider, best[1] + faster) for wider, faster in NEIGHBOURS]
            waiting = [powers for powers in around if powers not in tried]
        return Outcome(tried[best], bracketed=not waiting)

    def _results(self, fetch: Fetch, radius_power: int, rate_power: int) -> list[Result]:
        radius = self.first.radius * self.ratio**radius_power
        run = replace(self.first, radius=radius, rate=self.first.rate * self.ratio**rate_power)
        return [fetch(replace(run, seed=seed)) for seed in range(self.seeds)]


def _mean_loss(results: list[Result]) -> float:
    return statistics.fmean(score(result)[1] for result in results)
