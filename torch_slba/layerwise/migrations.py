"""Reading the states of formats 1 to 7, whose records were saved as tuples."""

from typing import Any

import torch
from torch import Tensor

_SITE = "weight bias kind groups inputs outputs"
_RATE = "trials size sign shift ratio gain"
_HISTORY = """steps is_whole first recent first_error lr peak_lr is_warming_up length_ratio ratios
    decaying warned"""


def migrated(old: Any, orders: tuple, version: int) -> tuple[dict[str, Any], tuple]:
    """The record under "sites", and the one under "orders", in today's form.

    What an older format did not know is left out, so the run starts to learn it. So are the cache's
    verdicts, which no shifted pass had tested.
    """
    old = {"states": old} if version == 1 else old
    dither: dict[str, Any] = {"scales": [], "jacobians": [], "sharings": []}
    moves = [(_named(_SITE, each["site"]), each) for each in old["states"]]
    for site, each in moves:
        scale = _named("first running boost", each["scale"]) | {"uses": each["uses"]}
        dither["scales"].append((site, scale))
        if each.get("jacobian"):
            dither["jacobians"].append((site, _named("steps mean noise", each["jacobian"])))
    for site, *verdict in old.get("sharings", ()):
        dither["sharings"].append((_named(_SITE, site), _named("sharing loop", verdict)))
    new = _kept("replays check", old) | {
        "dither": dither | _kept("loops readout_width rounding", old),
        "moves": moves,
        "stretch": _named("start steps lr", old.get("check", {}).get("stretch")),
        "progress": _named("steps loss variance lowest highest", old.get("progress", ())),
        "guide": _guide(old["guide"]) if "guide" in old else {},
        "history": _named(_HISTORY, old.get("history", ())),
    }
    return new, tuple(_order(*each) for each in orders)


def _order(site: tuple, forward: int, ordinal: int, axes: int, order: tuple | None) -> tuple:
    kind = {"site": _named(_SITE, site), "forward": forward, "ordinal": ordinal, "axes": axes}
    return kind, _named("axis is_interleaved owners", order)


def _kept(names: str, old: dict[str, Any]) -> dict[str, Any]:
    return {name: old[name] for name in names.split() if name in old}


def _named(names: str, values: Any) -> Any:
    return None if values is None else dict(zip(names.split(), values, strict=False))


def _guide(old: dict[str, Any]) -> dict[str, Any]:
    """With no ``searched``, the next step finds the structure again, and keeps all if it agrees."""

    def layer(key: tuple | None) -> Any:
        return _named("of ordinal", key)

    structure = old["structure"] and [[*map(layer, part)] for part in old["structure"]]
    shares = [(layer(key), _named("factor alignment", share)) for key, share in old["shares"]]
    fixed_batch = _named("still_steps losses batch", old.get("repetition", ())).get("batch")
    evidence = {"arguments": fixed_batch, "is_fixed": fixed_batch is not None}
    moments = [((layer(key), role), _moments(role, *own)) for (key, role), own in old["moments"]]
    return _kept("reason next_search error", old) | {
        "structure": _named("writers feeders tail", structure),
        "stream": _kept("steps turn error_squares rows_per_example", old) | {"shares": shares},
        "moments": moments,
        "evidence": _named("rows error square", old.get("evidence", ())) | evidence,
        "rate": _named(_RATE, old["length"]),
        "head_rate": _named(_RATE, old.get("head_length", ())),
    }


def _moments(role: str, first: Tensor, *scaled: Tensor) -> tuple[Tensor, ...]:
    """The mean, the variance and the sketch, in the inputs' own units and with no bias."""
    if role == "rotation":
        values, vectors = torch.linalg.eigh(first)
        variance = first.diagonal(dim1=1, dim2=2)[:, None].clone()
        sketch = vectors * values.clamp_min(0).sqrt()[:, None]
        return 0 * variance, variance, sketch.mT.contiguous()
    if role == "bias":
        return 3 * (first.new_zeros(1, 1, 1),)
    units, width = (first + first.median()).sqrt(), len(first) - role.endswith("bias")
    factors = (units, units.square(), units)
    mean, variance, sketch = (
        (each * factor)[..., :width] for each, factor in zip(scaled, factors, strict=True)
    )
    return mean.contiguous(), variance.contiguous(), sketch[:, :width].contiguous()
