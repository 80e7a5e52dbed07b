"""Naming a graph's products, and finding those that a user names."""

import re
from collections import Counter
from collections.abc import Iterable

from torch_slba.layerwise.runners.onnx.products import Product
from torch_slba.rotations.targets import matching_names

# What exporters and quantizers append to a layer's name.
_OPERATOR_SUFFIX = re.compile(r"[./](MatMul|Gemm|Conv)[^./]*(/MatMulAddFusion/?)?$")
_QUANTIZER_SUFFIX = re.compile(r"_(quant|quantized|Q\d|matmul_Q\d)$")
# Torch's newer exporter only numbers its nodes, and lists the modules around each under this key.
_SCOPES = "pkg.torch.onnx.name_scopes"
_NAMES_SHOWN = 40


def unique_names(products: list[Product]) -> dict[Product, str]:
    names, seen = {}, Counter[str]()
    for product in products:
        name = _names(product)[0]
        names[product] = f"{name}#{seen[name]}" if seen[name] else name
        seen[name] += 1
    return names


def find_targets(names: dict[Product, str], targets: str | Iterable[str]) -> list[Product]:
    """``names`` are the `unique_names`."""
    every = {product: [name, *_names(product)] for product, name in names.items()}
    if isinstance(targets, str) and targets.lower() == "all-linear":
        chosen = [product for product in names if not product.is_convolution]
    else:
        matched = set(matching_names([name for own in every.values() for name in own], targets))
        chosen = [product for product, own in every.items() if not matched.isdisjoint(own)]
    if not chosen:
        listed = list(names.values())
        if len(listed) > _NAMES_SHOWN:
            listed = [*listed[: _NAMES_SHOWN // 2], "...", *listed[-_NAMES_SHOWN // 2 :]]
        raise ValueError(
            f"No product matches targets={targets!r}. A string must match a whole dotted name; a "
            f"list matches the ends of names. The graph's products are: {', '.join(listed)}."
        )
    return chosen


def _names(product: Product) -> list[str]:
    """All that it answers to. The first is the layer's name in torch, where that shows."""
    node = product.node.name or ""
    own = _QUANTIZER_SUFFIX.sub("", node)
    layer = _OPERATOR_SUFFIX.sub("", own)
    stored = (each.value.name or "" for each in (product.weight, product.bias) if each)
    constants = [_QUANTIZER_SUFFIX.sub("", name) for name in stored]
    owners = [name.rpartition(".")[0] for name in constants if name.endswith((".weight", ".bias"))]
    scopes = re.findall(r"'(.*?)'", product.node.metadata_props.get(_SCOPES, ""))
    layers = [*scopes[-2:-1], *[layer] * (layer != own), *owners]
    dotted = map(_dotted, [*layers, own, node, constants[0], product.output.name or ""])
    return [name for name in dict.fromkeys([*dotted, own, node]) if name]


def _dotted(path: str) -> str:
    """Torch's older exporter writes the layer `a.0.b` as "/a/a.0/b"."""
    parts = [part for part in path.split("/") if part]
    kept = (a for a, b in zip(parts, [*parts[1:], ""], strict=False) if not b.startswith(f"{a}."))
    return ".".join(piece for part in kept for piece in part.split(".") if piece)
