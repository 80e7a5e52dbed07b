"""How far a trial goes when its two ends do not mirror each other."""

import numpy as np
import pytest

from torch_slba.layerwise.length.attempts import Attempt, above_rounding


@pytest.mark.parametrize(
    ("top", "chosen"),
    [
        (lambda start, move: start + move, 0.001),
        (lambda start, move: start + move + 2000 * move**2, 0.001),
        # Rounding turns any move into a change of about its spacing, whatever the sign.
        (lambda start, move: start + move + 0.01 * np.sign(start), 0.016),
    ],
    ids=["linear", "a product of two moves", "rounded"],
)
def test_only_rounding_sends_a_trial_farther(top, chosen):
    def attempt(rate):
        down, up = (top(np.ones(1), move) - 1 for move in (-rate, rate))
        return Attempt(rate, down, up, rate, abs((up + down) / (up - down)).item())

    assert above_rounding(attempt, 0.001).rate == pytest.approx(chosen)
