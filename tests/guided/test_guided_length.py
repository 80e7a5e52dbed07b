"""The guided step's rate, on parabolas whose lowest point is known."""

import numpy as np
import pytest

from torch_slba.layerwise.length.parabolas import Parabolas
from torch_slba.layerwise.length.rate import Rate, Trial

#: Of the top of the stream, for a rate of 1.
SHIFT = 0.01
UNBOUNDED = (0.0, 1.0)


def run(bests, noise=0.0):
    """Each trial meets the loss (rate − best)² / 2 in 16 parts, with this noise on its slope."""
    rate, rates, noises = Rate(), [], np.random.default_rng(0).normal(size=(len(bests), 16))
    for slopes in np.array(bests)[:, None] / 16 + noise * noises / 4:
        tried = rate.to_try(UNBOUNDED, 0) if rate.trials else 1.0
        along_move = Parabolas(tried * slopes, np.full(16, tried**2 / 16))
        rates.append(rate := rate.updated(Trial(tried, along_move, SHIFT * tried), UNBOUNDED))
    return rates


def values(rates):
    return np.array([rate.size * rate.trust(UNBOUNDED) for rate in rates])


def test_exact_trials_give_the_lowest_point():
    assert values(run(20 * [3])) == pytest.approx(3)


def test_a_step_goes_further_than_its_trial_only_while_that_is_clear_and_small():
    def lengthening(best, noise=0):
        rates = run(200 * [best], noise)[20:]
        return np.mean([rate.step(UNBOUNDED) for rate in rates]) / values(rates).mean()

    assert lengthening(3) == pytest.approx(2)
    assert lengthening(30) == pytest.approx(1)
    assert lengthening(0.5, noise=1) == pytest.approx(1, abs=0.02)


def test_the_first_steps_rise_to_their_length():
    steps = [rate.step(UNBOUNDED) for rate in run(20 * [3])]
    assert 0 < steps[0] < steps[1] < steps[9] == pytest.approx(steps[19])


def test_trials_that_often_have_the_wrong_sign_keep_the_rate():
    # Three in ten are uphill. The mean slope's standard error is 0.07 of the best rate's 0.5.
    assert values(run(200 * [0.5], noise=1)).mean() == pytest.approx(0.5, abs=0.21)


def test_one_wrong_sign_at_the_start_does_not_stop_the_guide():
    assert values(run([-3]))[0] > 1


def test_one_wild_trial_changes_the_rate_by_little():
    assert 3 < values(run([*20 * [3], 1e6]))[-1] < 6


def test_a_trial_that_is_far_too_long_shortens_the_rate_and_keeps_its_sign():
    # The loss r² − r + 0.4 r³ falls at first, yet is higher at r = 2 than at r = −2.
    ahead, behind = (np.array([r**2 - r + 0.4 * r**3]) for r in (2, -2))
    trial = Trial(2, Parabolas.through(behind, ahead), 2 * SHIFT)
    updated = Rate(trials=1, size=2, shift=SHIFT).updated(trial, UNBOUNDED)
    assert ahead > behind > 0
    assert updated.sign == 1
    assert 0 < updated.size < 1


def test_a_loss_with_no_bottom_moves_the_top_by_less_than_its_size():
    rates = run(20 * [1e9])
    assert 0.1 < values(rates).max() * SHIFT < 1
    assert rates[-1].at_gain(1).at_gain(1e-3).size * SHIFT < 1


def test_pure_noise_leaves_little_of_the_rate():
    assert values(run(200 * [0], noise=1))[20:].mean() < 0.21


def test_a_guide_that_leads_uphill_is_not_followed():
    assert not values(run(200 * [-3], noise=0.1))[3:].any()


def test_a_guide_that_has_stood_still_for_long_follows_new_data():
    assert values(run([*100 * [-1e-9], *30 * [3]]))[-1] > 2
