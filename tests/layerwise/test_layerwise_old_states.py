"""What earlier releases saved loads whole, and its run goes on descending."""

import json
from copy import deepcopy
from pathlib import Path

import pytest
import torch
from guided.guided_cases import residual, rotated_with_head
from layerwise.layerwise_cases import mixed_model, mlp, saved
from torch.nn import functional as F

from torch_slba import LayerwiseSLBA
from torch_slba.optimizers.checkpoint import unpack_growing

TESTS = Path(__file__).parents[1]


def tokens_run(file):
    model, tokens = mixed_model().eval(), file["tokens"]
    return model, lambda: lambda: F.cross_entropy(model(tokens).mT, tokens, reduction="none")


def classifier_run(_):
    model, inputs = mlp(6, 9, 3), torch.linspace(-1, 4, 72).view(12, 6).mul(50).sin()
    return (
        model,
        lambda: lambda: F.cross_entropy(model(inputs), torch.arange(12) % 2, reduction="none"),
    )


def guided_run(kind):
    return lambda _: ((case := kind()).model, case.closure)


RUNS = {"layerwise/format_1": tokens_run, "layerwise/format_2": classifier_run}
RUNS |= {f"guided/format_{number}": guided_run(residual) for number in (3, 4, 5, 6)}
RUNS |= {"guided/format_7": guided_run(rotated_with_head)}


def loaded(name):
    """The optimizer, its closures, and the old record."""
    file = torch.load(TESTS / f"{name}.pt", weights_only=True)
    model, closures = RUNS[name](file)
    model.load_state_dict(file["before"])
    optimizer = LayerwiseSLBA(model)
    optimizer.load_state_dict(file["state"])
    return optimizer, closures, file["state"]["param_groups"][0]["run"]


def leaves(value):
    if isinstance(value, dict | tuple):
        parts = value.values() if isinstance(value, dict) else value
        return [leaf for each in parts for leaf in leaves(each)]
    return [json.dumps(value.tolist() if isinstance(value, torch.Tensor) else value)]


@pytest.mark.parametrize("name", RUNS)
def test_an_older_state_loads_whole(name):
    optimizer, _, old = loaded(name)
    new = optimizer.state_dict()["param_groups"][0]["run"]
    # `torch.distributed.checkpoint` needs the keys to be the same.
    assert new.keys() == old.keys()
    for key in old.keys() - {"format_version", "sites", "orders"}:
        assert new[key] == old[key]
    assert set(leaves(unpack_growing(old["orders"]))) <= set(leaves(unpack_growing(new["orders"])))
    learnt = unpack_growing(old["sites"])
    if isinstance(learnt, dict):
        # These served rules that are gone, or are measured again. The moments have their own test.
        for key in ("prefixes", "searched", "moments", "repetition"):
            learnt.get("guide", {}).pop(key, None)
    assert set(leaves(learnt)) - set(leaves(saved(optimizer))) == set()


def second_moment(mean, variance, sketch):
    rest = variance[:, 0] - sketch.square().sum(1)
    return mean.mT @ mean + sketch.mT @ sketch + rest.diag_embed()


@pytest.mark.parametrize("name", ["guided/format_3", "guided/format_7"])
def test_the_guides_older_moments_give_the_same_second_moment(name):
    optimizer, _, old = loaded(name)
    pairs = zip(
        unpack_growing(old["sites"])["guide"]["moments"],
        saved(optimizer, "guide", "moments"),
        strict=True,
    )
    for ((_, role), before), (_, after) in pairs:
        expected = before[0]
        if role != "rotation":
            units = (before[0] + before[0].median()).sqrt()
            scaled = second_moment(*before[1:])
            expected = (units[:, None] * scaled * units)[:, :-1, :-1]
        found = second_moment(*after)
        torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-4)


@pytest.mark.filterwarnings("error:LayerwiseSLBA")
@pytest.mark.parametrize("name", RUNS)
def test_an_older_run_goes_on_descending(name):
    optimizer, closures, old = loaded(name)
    held_out = closures()
    losses = [held_out().mean()]
    for _ in range(5):
        optimizer.step(closures())
        losses.append(held_out().mean())
    # A guide that began anew would not move in its first step.
    assert losses[5] < losses[1] < losses[0]
    assert optimizer.steps == old["steps"] + 5
    if name.startswith("guided"):
        assert saved(optimizer, "guide", "stream", "steps") == optimizer.steps


@pytest.mark.parametrize("release", ["0_3_1", "0_5_0"])
def test_an_optimizer_that_was_pickled_whole_continues_as_its_state_does(release):
    file = torch.load(TESTS / f"layerwise/pickled_{release}.pt", weights_only=False)
    unpickled, inputs, labels = file["optimizer"], file["inputs"], file["labels"]
    other, steps = LayerwiseSLBA(deepcopy(unpickled.model)), unpickled.steps
    other.load_state_dict(file["state"])
    assert unpickled.summary() == other.summary()
    for each in (unpickled, other):

        def closure(model=each.model):
            return F.cross_entropy(model(inputs), labels, reduction="none")

        assert each.step(closure) > closure().mean()
    torch.testing.assert_close(
        unpickled.model.state_dict(), other.model.state_dict(), rtol=0, atol=0
    )
    assert unpickled.steps == steps + 1 > 4
