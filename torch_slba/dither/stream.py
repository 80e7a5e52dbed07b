"""A private random stream, addressed by key so that any part of it can be drawn again."""

import functools
import hashlib
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Span:
    """A run of consecutive coordinates, and the kind of tensor that holds them."""

    offset: int
    size: int
    chains: int
    dtype: torch.dtype
    device: torch.device


def generator_for(span: Span, *key: int | str) -> torch.Generator:
    """A generator that depends on the key and on where the span starts, and on nothing else."""
    digest = hashlib.blake2b(repr((*key, span.offset)).encode(), digest_size=8).digest()
    return torch.Generator(span.device).manual_seed(int.from_bytes(digest, "little") >> 1)


def draw_normal(span: Span, count: int, *key: int | str) -> Tensor:
    """Standard normal numbers, shaped (count, chains, size)."""
    return torch.randn(
        (count, span.chains, span.size),
        generator=generator_for(span, *key),
        dtype=span.dtype,
        device=span.device,
    )


def draw_signs(span: Span, *key: int | str) -> Tensor:
    """Fair signs, shaped (chains, size)."""
    device = span.device
    # Eight signs from each random number: drawing is the main cost for a large model.
    octets = torch.randint(
        256,
        (span.chains, (span.size + 7) // 8),
        generator=generator_for(span, *key),
        device=device,
    )
    return torch.embedding(_signs_of_octets(span.dtype, device), octets).flatten(1)[:, : span.size]


@functools.cache
def _signs_of_octets(dtype: torch.dtype, device: torch.device) -> Tensor:
    bits = torch.arange(256, device=device)[:, None] >> torch.arange(8, device=device) & 1
    return (2 * bits - 1).to(dtype)
