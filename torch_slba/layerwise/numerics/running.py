"""Running means."""

#: The least weight of the newest step: in the mean of a single figure, and of a layer's moments.
FAST = 0.1
SLOW = 0.03
#: A parabola says little of a length that is more than so many times longer or shorter.
LARGEST_LENGTH_RATIO = 16.0


def newest_weight(earlier: int, least: float = FAST, is_sampling: bool = False) -> float:
    """The weight of a new value. A sampler forgets nothing, so that its metric settles."""
    return max(1 / (earlier + 1), 0 if is_sampling else least)


def is_due(steps: int, periods: tuple[int, int]) -> bool:
    """For a measurement whose period doubles from the shortest to the longest."""
    doubled = 1 << max(steps.bit_length() - 1, 0)
    return not steps % min(max(doubled, periods[0]), periods[1])
