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
    states, check = (
        [(_named(_SITE, s["site"]), s) for s in old["states"]],
        dict(old.get("check", {})),
    )
    dither = {key: old[key] for key in ("loops", "readout_width", "rounding") if key in old} | {
        "scales": [
            (site, _named("first running boost", s["scale"]) | {"uses": s["uses"]})
            for site, s in states
        ],
        "jacobians": [
            (site, _named("steps mean noise", s["jacobian"]))
            for site, s in states
            if s.get("jacobian")
        ],
        "sharings": [
            (_named(_SITE, site), _named("sharing loop", rest))
            for site, *rest in old.get("sharings", ())
        ],
    }
    new = {
        "replays": old.get("replays", 0),
        "dither": dither,
        "moves": states,
        "stretch": _named("start steps lr", check.pop("stretch", None)),
        "check": check,
        "progress": _named("steps loss variance lowest highest", old.get("progress", ())),
        "guide": _guide(old["guide"]) if "guide" in old else {},
        "history": _named(_HISTORY, old.get("history", ())),
    }
    return new, tuple(
        (
            _named("site forward ordinal axes", (_named(_SITE, site), *rest)),
            _named("axis is_interleaved owners", order),
        )
        for site, *rest, order in orders
    )


def _named(names: str, values: Any) -> Any:
    return None if values is None else dict(zip(names.split(), values, strict=False))


def _guide(old: dict[str, Any]) -> dict[str, Any]:
    """With no ``searched``, the next step finds the structure again, and keeps all if it agrees."""

    def layer(key: tuple | None) -> Any:
        return _named("of ordinal", key)

    structure = old["structure"] and [[*map(layer, part)] for part in old["structure"]]
    shares = [(layer(key), _named("factor alignment", share)) for key, share in old["shares"]]
    stream = {
        key: old[key]
        for key in ("steps", "turn", "error_squares", "rows_per_example")
        if key in old
    }
    fixed_batch = _named("still_steps losses batch", old.get("repetition", ())).get("batch")
    evidence = {"arguments": fixed_batch, "is_fixed": fixed_batch is not None}
    return {key: old[key] for key in ("reason", "next_search", "error")} | {
        "structure": _named("writers feeders tail", structure),
        "stream": stream | {"shares": shares},
        "moments": [
            ((layer(key), role), _moments(role, *own)) for (key, role), own in old["moments"]
        ],
        "evidence": _named("rows error square", old.get("evidence", ())) | evidence,
        "rate": _named(_RATE, old["length"]),
        "head_rate": _named(_RATE, old.get("head_length", ())),
    }


def _moments(role: str, first: Tensor, *scaled: Tensor) -> tuple[Tensor, ...]:
    """The mean, the variance and the sketch, in the inputs' own units and with no bias."""
    if role == "rotation":
        values, vectors = torch.linalg.eigh(first)
        variance = first.diagonal(dim1=1, dim2=2)[:, None].clone()
        return (
            0 * variance,
            variance,
            (vectors * values.clamp_min(0).sqrt()[:, None]).mT.contiguous(),
        )
    if role == "bias":
        return 3 * (first.new_zeros(1, 1, 1),)
    units, width = (first + first.median()).sqrt(), len(first) - role.endswith("bias")
    factors = (units, units.square(), units)
    mean, variance, sketch = (
        (each * factor)[..., :width] for each, factor in zip(scaled, factors, strict=True)
    )
    return mean.contiguous(), variance.contiguous(), sketch[:, :width].contiguous()
