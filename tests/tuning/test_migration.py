"""States of AdaptiveSLBA that were saved in format 1."""

import pickle
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from optimizers.toy import Toy, same

from torch_slba import SLBA, AdaptiveSLBA

FILE = Path(__file__).parents[1] / "optimizers" / "format_1.pt"
KEPT = (
    "radius slope curvature curvature_square weight time_step next_radius last_loss noisiness "
    "stiffness"
)
RENAMED = {
    "predicted_fall": "predicted",
    "moves": "judged",
    "fluctuation": "swing",
}


def record_of(state):
    return state["param_groups"][0]["run"]


def saved_state(kind=AdaptiveSLBA):
    return torch.load(FILE, weights_only=True)[kind.__name__]["optimizer"]


def loaded(state, kind=AdaptiveSLBA):
    optimizer = kind(Toy(torch.bfloat16).parameters())
    optimizer.load_state_dict(state)
    return optimizer


@pytest.mark.parametrize("noisy", [False, True])
def test_every_field_is_carried_over(noisy):
    state = saved_state()
    record_of(state)["noisy"] = noisy
    old = record_of(state)["tuning"]
    # The file's run was exact, so give it the figures of a noisy one.
    old.update(noise=[0.25], noisiness=[0.5], last_loss=[2.0], level=[0.5], peak=[1.5])
    new = record_of(loaded(state).state_dict())
    assert new["format_version"] == 3
    assert new["tuning"] == {
        **{name: old[name] for name in KEPT.split()},
        **{name: old[former] for name, former in RENAMED.items()},
        "evaluation_noise": [0.25 if noisy else 0],
        "roughness": [0 if noisy else 0.0625],
        "noisy_moves": [3.0],
        "recent_loss": [2.5],
        "mean_loss": [3.0],
    }


def test_a_migrated_state_saves_and_loads_unchanged():
    state = loaded(saved_state()).state_dict()
    assert same(loaded(state).state_dict(), state)


def test_a_state_with_a_figure_missing_is_refused():
    state = saved_state()
    del record_of(state)["tuning"]["swing"]
    with pytest.raises(ValueError, match="not the whole state"):
        loaded(state)


@pytest.mark.parametrize("kind", [SLBA, AdaptiveSLBA])
def test_an_optimizer_that_was_pickled_whole_is_migrated_too(kind):
    optimizer = loaded(saved_state(kind), kind)
    expected = optimizer.state_dict()
    optimizer._run = replace(optimizer._run, tuning=record_of(saved_state(kind))["tuning"])
    assert same(pickle.loads(pickle.dumps(optimizer)).state_dict(), expected)
