"""What the tables and the figure both read from one task's outcomes."""

from ..report.summary import median
from ..study import Outcome

#: One task's outcomes, by method.
Row = dict[str, Outcome]

LABELS = {
    "mezo": "MeZO",
    "fzoo": "FZOO",
    "grzo": "GRZO",
    "aim_zo": "AIM-ZO",
    "zo_muon": "ZO-Muon",
    "backprop": "Backpropagation",
}


def our_runs(row: Row) -> dict[str, Outcome]:
    """LayerwiseSLBA's outcomes by their share of the budget, such as "1/8", shortest first."""
    return {name.split()[1]: row[name] for name in row if name.startswith("layerwise ")}


def within_time(row: Row, peer: Outcome) -> Outcome | None:
    """Our longest run that took no longer than the peer's. Its loss plays no part in the choice."""
    limit = median(peer, "seconds")
    timely = [ours for ours in our_runs(row).values() if median(ours, "seconds") <= limit]
    return timely[-1] if timely else None
