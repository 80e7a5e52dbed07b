"""A saved run continues bit for bit, and a state that does not fit changes nothing."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from optimizers.toy import Toy, same, train, train_to, weights
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

from torch_slba import SLBA, AdaptiveSLBA


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def by_state_dict(model, optimizer, make):
    new_model = Toy(model.turn.dtype)
    new_optimizer = make(new_model.parameters(), seed=99, lr=0.5)
    saved = through_a_file((model.state_dict(), optimizer.state_dict()))
    # The optimizer goes first, as some trainers have it.
    new_optimizer.load_state_dict(saved[1])
    new_model.load_state_dict(saved[0])
    return new_model, new_optimizer


def by_pickle(model, optimizer, make):
    return pickle.loads(pickle.dumps((model, optimizer)))


def by_deepcopy(model, optimizer, make):
    return copy.deepcopy((model, optimizer))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("resume", [by_state_dict, by_pickle, by_deepcopy])
def test_a_run_continues_bit_for_bit(make, dtype, resume):
    model = Toy(dtype)
    optimizer = make(model.parameters(), kappa=100.0)
    train(optimizer, model, 7)
    new_model, new_optimizer = resume(model, optimizer, make)
    assert same(train(new_optimizer, new_model, 40), train(optimizer, model, 40))
    assert same(weights(new_model), weights(model))
    assert same(new_optimizer.state_dict(), optimizer.state_dict())


def test_a_state_dict_does_not_follow_the_live_run(make):
    model = Toy(torch.bfloat16)
    optimizer = make(model.parameters())
    state = optimizer.state_dict()
    frozen = copy.deepcopy(state)
    train(optimizer, model, 2)
    optimizer.load_state_dict(state)
    train(optimizer, model, 2)
    assert same(state, frozen)


def test_a_saved_tensor_lr_does_not_follow_the_schedule(make):
    optimizer = make(Toy().parameters(), lr=torch.tensor(0.5))
    state = optimizer.state_dict()
    optimizer.param_groups[0]["lr"].mul_(0.5)
    assert state["param_groups"][0]["lr"] == 0.5


@pytest.mark.filterwarnings("ignore:torch.distributed is", "ignore:TypedStorage")
@pytest.mark.parametrize("option", [None, "full_state_dict", "flatten_optimizer_state_dict"])
def test_distributed_checkpointing_resumes_bit_for_bit(any_optimizer, option, tmp_path):
    inputs, options = torch.randn(8, 3), StateDictOptions(**({option: True} if option else {}))

    def build(seed):
        model = nn.Sequential(nn.Linear(3, 4), nn.Linear(4, 1))
        model.scale = nn.Parameter(torch.tensor(1.0))
        model[0].bias.requires_grad_(False)
        groups = [{"params": [*model[0].parameters(), model.scale], "weight_decay": 0.1}]
        optimizer = any_optimizer(model, [*groups, {"params": model[1].parameters()}], seed=seed)
        return (
            model,
            optimizer,
            any_optimizer.closure(lambda: model[1](model[0](inputs)) * model.scale),
        )

    model, optimizer, closure = build(0)
    train(optimizer, closure, 3)
    state = get_optimizer_state_dict(model, optimizer, options=options)
    dcp.save(state, checkpoint_id=tmp_path)
    new_model, new_optimizer, new_closure = build(5)
    new_model.load_state_dict(model.state_dict())
    state = get_optimizer_state_dict(new_model, new_optimizer, options=options)
    dcp.load(state, checkpoint_id=tmp_path)
    set_optimizer_state_dict(new_model, new_optimizer, state, options=options)
    assert same(train(new_optimizer, new_closure, 3), train(optimizer, closure, 3))
    assert same(new_optimizer.state_dict(), optimizer.state_dict())


def test_the_record_has_the_keys_of_released_states(make):
    """`torch.distributed.checkpoint` refuses a checkpoint that lacks one of them."""
    released = "format_version settings seed steps evaluations skipped_steps skipped_in_a_row "
    released += "responds checked noisy tuning lookup_only"
    assert {*make(Toy().parameters()).state_dict()["param_groups"][0]["run"]} == {*released.split()}


def newer(make):
    state = make(Toy().parameters()).state_dict()
    state["param_groups"][0]["run"]["format_version"] += 1
    return state


def other_shape(make):
    model = Toy()
    model.offset = nn.Parameter(torch.zeros(5))
    return make(model.parameters()).state_dict()


def other_optimizer(make):
    return (SLBA if make.func is AdaptiveSLBA else AdaptiveSLBA)(Toy().parameters()).state_dict()


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        (newer, "Upgrade"),
        (other_shape, r"shape \(5,\)"),
        (other_optimizer, "optimizer="),
        (lambda make: make([Toy().turn]).state_dict(), "groups of sizes"),
        (lambda make: torch.optim.Adam(Toy().parameters()).state_dict(), "not the whole state"),
    ],
)
def test_a_state_that_does_not_fit_is_refused(make, state, cause):
    model = Toy()
    optimizer = make(model.parameters())
    train(optimizer, model, 2)
    before = optimizer.state_dict()
    with pytest.raises(ValueError, match=cause):
        optimizer.load_state_dict(state(make))
    assert same(optimizer.state_dict(), before)


def holds(new, old):
    """Whether everything in the old dictionary is in the new one, which may have more keys."""
    if isinstance(old, dict):
        return all(holds(new[key], value) for key, value in old.items())
    return same(new, old)


def test_a_state_saved_in_format_1_loads_whole(make):
    """The file holds 7 steps on a bfloat16 Toy. It must load for ever: never write it again."""
    saved = torch.load(Path(__file__).with_name("format_1.pt"), weights_only=True)
    saved = saved[make.func.__name__]
    model = Toy(torch.bfloat16)
    model.load_state_dict(saved["model"])
    optimizer = make(model.parameters(), seed=99)
    optimizer.load_state_dict(saved["optimizer"])
    state, old = optimizer.state_dict(), saved["optimizer"]
    for index, entry in old["state"].items():
        assert same(state["state"][index]["master"], entry["master"])
    if make.func is AdaptiveSLBA:
        # Its tuning is migrated, which tests/tuning checks field by field.
        del old["param_groups"][0]["run"]["tuning"], old["param_groups"][0]["run"]["format_version"]
    assert holds(state["param_groups"][0], old["param_groups"][0])
    assert optimizer.steps == 7
    assert train_to(0.3, optimizer, model, 200)
