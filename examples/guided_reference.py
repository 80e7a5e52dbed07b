"""LayerwiseSLBA's guided step in one plain file, to read beside docs/guided.md.

It trains the weights of the layers that write to a residual stream, for a narrow head that reads
the stream with no norm, and a loss for each of many tokens. The package finds those layers by
itself, and serves most of these passes from a cache. The tests check the package against this file.
Run ``python examples/guided_reference.py``.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

Closure = Callable[[], Tensor]
#: For some layers, a function from their inputs to a shift of their outputs.
Shifts = dict[nn.Module, Callable[[Tensor], Tensor]]


class GuidedReference:
    """Tensors are shaped (examples, tokens, features). ``writers`` go from the bottom up."""

    def __init__(self, writers: list[nn.Linear], head: nn.Linear, lr: float = 0.3) -> None:
        self.writers, self.head, self.lr = writers, head, lr
        self.steps = self.probes = 0
        self.rate = self.size = self.shift = self.error = 0.0
        self.sign = 1.0
        self.means: dict[object, Tensor] = {}
        self.shares: dict[nn.Module, Tensor] = {}

    def running(self, name: object, value: Tensor) -> Tensor:
        share = max(1 / (self.steps + 1), 0.1)
        self.means[name] = torch.lerp(self.means.get(name, value), value, share)
        return self.means[name]

    def forward(self, closure: Closure, shifts: Shifts) -> tuple[Tensor, dict[nn.Module, Tensor]]:
        """The losses, and each layer's inputs."""
        inputs = {}

        def hook(layer: nn.Module, given: tuple[Tensor], output: Tensor) -> Tensor:
            inputs[layer] = given[0]
            return output + shifts[layer](given[0]) if layer in shifts else output

        handles = [layer.register_forward_hook(hook) for layer in (*self.writers, self.head)]
        losses = closure()
        for handle in handles:
            handle.remove()
        return losses, inputs

    @torch.no_grad()
    def step(self, closure: Closure) -> Tensor:
        centre, inputs = self.forward(closure, {})
        size = inputs[self.head].abs().mean()

        # 1. The error at the top: dither each logit, and apply the head's weight transposed.
        def slope_along(unit: Tensor) -> Tensor:
            ends = [self.forward(closure, {self.head: lambda _, s=s: s * unit})[0] for s in (1, -1)]
            return (ends[0] - ends[1]) / (2 * unit.sum())

        units = 1e-4 * torch.eye(self.head.out_features, dtype=centre.dtype)
        error = torch.stack([*map(slope_along, units)], -1) @ self.head.weight
        squares = error.square().sum((0, 1))
        direction = error / (1 + self.running("error", squares / squares.mean()))
        is_live = error.any(-1)

        # 2. Each writer's share of that error.
        if self.steps % 8 == 0:
            shift = direction * 0.05 * size / direction[is_live].abs().mean()
            self.measure_shares(closure, inputs[self.head], error, shift)
        used = [layer for layer in self.writers if self.shares[layer][1] >= 0.15]

        # 3. The moves, in the metric of the earlier steps' inputs and of this batch's.
        def moves(rows: Tensor) -> dict[nn.Module, Tensor]:
            return {
                layer: self.shares[layer][0]
                * self.move(layer, inputs[layer][rows], direction[rows])
                for layer in used
            }

        rms = float(direction[is_live].square().sum(1).mean().sqrt())
        damping = min(2 * self.error / rms, 1) if self.steps else 1
        self.error += max(1 / (self.steps + 1), 0.1) * (damping * rms - self.error)

        # 4. The rate. Each half of the batch is shifted as the other half's move would shift it.
        if self.steps and (self.probes < 6 or self.steps % 8 == 0):
            is_odd = (torch.arange(len(centre)) % 2 == 1)[:, None]
            by_half = [(half, moves(is_live & ~half)) for half in (is_odd, ~is_odd)]
            parts = [(half, m, 2 * (is_live & ~half).sum() / is_live.sum()) for half, m in by_half]
            alignment = sum(self.shares[layer][1] for layer in used)
            first = float(0.05 * size * math.sqrt(error.shape[-1]) / (alignment * rms))
            rate = max(self.rate, 0.003 / self.shift) if self.probes else first

            def probe(factor: float) -> tuple[Tensor, Tensor]:
                def shift_of(layer: nn.Module) -> Callable[[Tensor], Tensor]:
                    return lambda x: (
                        factor * sum(w * h[..., None] * x @ m[layer].T for h, m, w in parts)
                    )

                losses, seen = self.forward(closure, {layer: shift_of(layer) for layer in used})
                return (losses - centre).sum(1), (seen[self.head] - inputs[self.head]).abs().mean()

            (forward, ahead), (backward, behind) = probe(-damping * rate), probe(damping * rate)
            self.adapt(rate, forward, backward, float((ahead + behind) / (2 * size)))

        # 5. The step. It may double the rate, while it shifts the top by a tenth at most.
        longer = min(2 * self.sign**2 * self.rate, 0.1 / self.shift) if self.probes else 0
        length = self.lr / 0.3 * min(self.steps / 4, 1) * damping * max(self.rate, longer)
        for layer, move in moves(is_live).items() if self.steps else ():
            layer.weight -= length * move
        for layer in used:
            rows = inputs[layer].flatten(0, 1)
            self.running((layer, "squares"), rows.square().mean(0))
            rows = rows / self.units(layer)
            self.running((layer, "moment"), rows.T @ rows / len(rows))
        self.steps += 1
        return centre.mean()

    def measure_shares(self, closure: Closure, top: Tensor, error: Tensor, shift: Tensor) -> None:
        """Each example shifts one writer. A share comes with the cosine of its change and e."""
        weights, examples = error.square().mean((0, 1)), torch.arange(len(top))

        def along_error(writers: list[nn.Linear]) -> Tensor:
            owners = (examples % len(writers))[:, None, None]
            shifts = {w: lambda _, k=k: shift * (owners == k) for k, w in enumerate(writers)}
            change = self.forward(closure, shifts)[1][self.head] - top
            return torch.stack([change * error, change.square() * weights]).sum((2, 3))

        last, *lower = reversed(self.writers)
        slope, square = along_error(lower) / along_error([last])
        figures = torch.stack([slope / square, slope / square.sqrt()], 1)
        self.shares[last] = figures.new_ones(2)
        for index, layer in enumerate(lower):
            new = figures[index :: len(lower)].mean(0)
            self.shares[layer] = (new + self.shares.get(layer, new)) / 2

    def units(self, layer: nn.Module) -> Tensor:
        squares = self.means[layer, "squares"]
        return (squares + squares.median()).sqrt()

    def move(self, layer: nn.Module, inputs: Tensor, errors: Tensor) -> Tensor:
        """mean(e xᵀ) (A + A_batch / 2 + 1)⁻¹, with x in units of its features' sizes."""
        rows = inputs / self.units(layer)
        metric = self.means[layer, "moment"] + rows.T @ rows / (2 * len(rows))
        metric = metric + torch.eye(len(metric))
        return errors.T @ torch.linalg.solve(metric, rows.T).T / self.units(layer) / len(rows)

    def adapt(self, rate: float, forward: Tensor, backward: Tensor, shift: float) -> None:
        """``forward`` and ``backward`` hold the change of each example's loss."""
        slopes, curvature = (backward - forward) / 2, float((forward + backward).sum())
        steepness = math.sqrt(slopes.sum() ** 2 + len(slopes) * slopes.var())
        best = rate * steepness / curvature if curvature > 0 else math.inf
        self.probes += 1
        share = max(self.probes**-0.5, 0.3)
        self.shift += share * (shift / rate - self.shift)
        if self.probes == 1:
            self.size = min(best, 0.1 / self.shift)
        else:
            self.size *= min(max(best / self.size, 1 / 4), 4) ** share
        self.size = min(max(self.size, 1e-4 / self.shift), 0.5 / self.shift)
        if rate < 2 * best:
            share = max(1 / (self.probes + 3), 0.1)
            self.sign += share * (float(slopes.sum()) / steepness - self.sign)
        self.rate = self.size * max(self.sign, 0)


class Network(nn.Module):
    def __init__(self, inputs: int = 12, hidden: int = 24, classes: int = 4) -> None:
        super().__init__()
        self.readers = nn.ModuleList(nn.Linear(inputs, hidden) for _ in range(3))
        self.writers = nn.ModuleList(nn.Linear(hidden, inputs, bias=False) for _ in range(3))
        self.head = nn.Linear(inputs, classes)

    def forward(self, stream: Tensor) -> Tensor:
        for reader, writer in zip(self.readers, self.writers, strict=True):
            stream = stream + writer(reader(stream).relu())
        return self.head(stream)

    def losses(self, tokens: Tensor) -> Tensor:
        """A token's class is the largest of its first features."""
        labels = tokens[..., : self.head.out_features].argmax(-1)
        return F.cross_entropy(self(tokens).transpose(1, 2), labels, reduction="none")


if __name__ == "__main__":
    torch.manual_seed(0)
    network = Network().double()
    optimizer = GuidedReference(list(network.writers), network.head)
    for step, batch in enumerate(torch.randn(41, 8, 10, 12, dtype=torch.float64)):
        loss = optimizer.step(lambda batch=batch: network.losses(batch))
        if step % 10 == 0:
            print(f"Step {step}: loss {loss:.3f}")
