"""The guided step's rate, on parabolas whose lowest point is known."""

import numpy as np
import pytest
from torch_slba.layerwise.guided.length import Length, Probed

#: Of the top of the stream, for a rate of 1.
SHIFT = 0.01


def rates(best, noise, probes=200):
    """Each probe meets the loss (rate − best)² / 2, with this noise on its slope."""
    length, found = Length(), []
    for slope in best + noise * np.random.default_rng(0).normal(size=probes):
        rate = length.probe_rate(0) if length.probes else 1.0
        forward, backward = (rate**2 / 2 + sign * slope * rate for sign in (-1, 1))
        length = length.updated(Probed(rate, forward, backward, SHIFT * rate, noise * rate))
        found.append(length.rate)
    return np.array(found)


def test_exact_probes_give_the_lowest_point():
    assert rates(best=3, noise=0) == pytest.approx(3)


@pytest.mark.parametrize(("best", "step"), [(3, 6), (8, 10), (30, 30)])
def test_a_step_doubles_the_rate_while_it_shifts_the_top_by_a_tenth_at_most(best, step):
    assert Length(probes=1, size=best, shift=SHIFT).step(4) == pytest.approx(step)


@pytest.mark.parametrize(("sign", "factor"), [(0.9, 1.62), (0.7, 1), (0.2, 1), (-0.9, 0)])
def test_an_unclear_slope_gets_less_of_that_doubling(sign, factor):
    length = Length(probes=1, size=3, sign=sign, shift=SHIFT)
    assert length.step(4) == pytest.approx(factor * 3 * sign)


def test_probes_that_often_have_the_wrong_sign_keep_the_rate():
    # Three in ten are uphill. The mean slope's standard error is 0.07 of the best rate's 0.5.
    assert rates(best=0.5, noise=1).mean() == pytest.approx(0.5, abs=0.21)


def test_a_probe_that_is_far_too_long_shortens_the_rate_and_keeps_its_sign():
    # The loss r² − r + 0.4 r³ falls at first, yet is higher at r = 2 than at r = −2.
    forward, backward = (r**2 - r + 0.4 * r**3 for r in (2, -2))
    length = Length(probes=1, size=2, shift=SHIFT)
    updated = length.updated(Probed(2, forward, backward, 2 * SHIFT, 0))
    assert forward > backward > 0
    assert updated.sign == 1
    assert 0 < updated.rate < 1


@pytest.mark.parametrize(
    ("old", "new", "size"), [(1, 3, 4), (1, 0.5, 24), (1, 0.01, 50), (0, 3, 12), (3, 0, 12)]
)
def test_the_rate_falls_as_a_heads_gain_grows_and_keeps_the_largest_shift(old, new, size):
    length = Length(probes=1, size=12, shift=SHIFT, gain=old).at_gain(new)
    assert (length.size, length.gain) == pytest.approx((size, new))


def test_pure_noise_leaves_little_of_the_rate():
    assert rates(best=0, noise=1)[20:].mean() < 0.21


def test_a_guide_that_leads_uphill_is_not_followed():
    assert not rates(best=-3, noise=0.1)[3:].any()
