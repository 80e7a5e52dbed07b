"""LayerwiseSLBA's guided step in one plain file, to read beside docs/guided.md.

It has every rule of the step's length. It trains the weights or the rotations of the layers that
write to a residual stream, and the weight of a narrow head that reads the stream with no norm, from
a loss for each token. The package finds those layers by itself, and serves most of these passes
from a cache. The tests check the package against this file.
Run ``python examples/guided_reference.py``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

Closure = Callable[[], Tensor]
#: For some layers, a function from their inputs to a shift of their outputs.
Shifts = dict[nn.Module, Callable[[Tensor], Tensor]]


@dataclass
class Rate:
    """Part 4. ``shift`` is how far a rate of 1 moves the top, relative to its size."""

    trials: int = 0
    size: float = 0.0
    sign: float = 1.0
    shift: float = 0.0
    gain: float = 0.0
    excess: float = 1.0

    def resize(self, wanted: float) -> None:
        self.size = min(wanted, 0.5 / self.shift)

    def trust(self, bounds: tuple[float, float]) -> float:
        return min(max(self.sign, bounds[0]), bounds[1])

    def to_try(self, bounds: tuple[float, float], first: float) -> float:
        return max(self.size * self.trust(bounds), 0.003 / self.shift) if self.trials else first

    def follow_gain(self, gain: float) -> None:
        if self.trials and gain:
            self.resize(self.size * self.gain / gain)
        self.gain = gain

    def learn(self, tried: float, down: Tensor, up: Tensor, shift: float) -> None:
        """``down`` and ``up`` hold the change of each example's loss at the trial's two ends."""
        slopes, curvature = (up - down) / 2, float((up + down).sum())
        variance = len(slopes) * slopes.var() if len(slopes) > 1 else 0
        steepness = math.sqrt(slopes.sum() ** 2 + variance)
        best = tried * steepness / curvature if curvature > 0 else math.inf
        self.trials += 1
        weight = max(self.trials**-0.5, 0.3)
        self.shift += weight * (shift / tried - self.shift)
        if self.trials > 1:
            best_size = self.size * min(max(best / self.size, 1 / 4), 4) ** weight
            beyond_bound = min(max(best * self.shift / 0.5, 1 / 4), 4)
            self.excess = max(self.excess * beyond_bound**weight, 1)
        else:
            best_size = min(best, 0.5 / self.shift)
        self.resize(max(best_size, 0.003 / 16 / self.shift))
        if tried < 2 * best:
            weight = max(1 / (self.trials + 3), 0.1)
            self.sign += weight * (float(slopes.sum()) / steepness - self.sign)

    def length(self, bounds: tuple[float, float]) -> float:
        """Part 5."""
        rate = self.size * self.trust(bounds)
        longer = min(2 * self.trust(bounds) ** 2 * rate, 0.1 / self.shift)
        return min(self.trials / 4, 1) * max(rate, longer)


class GuidedReference:
    """Tensors are shaped (examples, tokens, features). ``writers`` go from the bottom up.

    A writer may have one block of `add_rotations`. The head trains if its weight requires grad.
    """

    def __init__(self, writers: list[nn.Linear], head: nn.Linear, lr: float = 0.3) -> None:
        self.writers, self.head, self.lr = writers, head, lr
        self.steps = self.repeats = 0
        self.rate, self.head_rate, self.error, self.is_fixed = Rate(), Rate(), 0.0, False
        self.last_batch = self.last_losses = torch.empty(0)
        self.means: dict[object, Tensor] = {}
        self.shares: dict[nn.Module, Tensor] = {}
        self.earlier: dict[nn.Module, Tensor] = {}
        self.slopes, self.agreement, self.variance = 0, 0.0, 0.0

    def is_due(self, longest: int) -> bool:
        """At steps 0, 8, 16, 32 and so on, until the period is the longest."""
        return self.steps % min(max(2 ** (self.steps.bit_length() - 1), 8), longest) == 0

    def running(self, name: object, value: Tensor, least: float = 0.1) -> Tensor:
        weight = min(max(1 / (self.steps + 1), least), 1)
        self.means[name] = torch.lerp(self.means.get(name, value), value, weight)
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
    def step(self, closure: Closure, batch: Tensor) -> Tensor:
        """``batch`` is what the closure gives to the model."""
        centre, inputs = self.forward(closure, {})
        head, top = self.head, inputs[self.head]
        size, count = float(top.abs().mean()), centre.numel()

        # 1. The error at the top: dither each logit, and apply the head's weight transposed.
        def slope_along(unit: Tensor) -> Tensor:
            ends = [self.forward(closure, {head: lambda _, s=s: s * unit})[0] for s in (1, -1)]
            return (ends[0] - ends[1]) / (2 * unit.sum())

        units = 1e-4 * torch.eye(head.out_features, dtype=centre.dtype)
        in_logits = torch.stack([*map(slope_along, units)], -1)
        error = in_logits @ head.weight
        squares = error.square().sum((0, 1))
        direction = error / (1 + self.running("squares", squares / squares.mean()))

        # 2. Each writer's share of that error. A head is to lower the loss as fast as a writer.
        if self.is_due(64):
            shift = direction * 0.5 * size / direction.abs().mean()
            self.measure_shares(closure, top, error, shift)
        used = [layer for layer in self.writers if self.shares[layer][1] >= 0.15]
        errors = {layer: self.shares[layer][0] * self.own_error(layer, direction) for layer in used}
        gain = float((direction * error).sum() / in_logits.square().sum())
        is_slow = hasattr(used[-1], "rotation") or self.rate.excess > 8 or self.head_rate.trials
        is_head_free = head.weight.requires_grad and is_slow
        if head.weight.requires_grad:
            errors[head] = in_logits if is_head_free else gain * in_logits

        # A spike moves the weights no further than twice the usual error would.
        rms = float(direction.square().sum(2).mean().sqrt())
        damping = min(2 * self.error / rms, 1) if self.steps else 1
        self.error += max(1 / (self.steps + 1), 0.1) * (damping * rms - self.error)
        bounds, holds_out = self.review_batch(batch, centre, direction.norm(dim=2))
        if not self.is_fixed and (len(centre) == 1 or bounds != (0, 1)):
            scaled = {layer: damping / count * own for layer, own in errors.items()}
            support, (least, most) = self.support(inputs, scaled), bounds
            bounds = support * least, most * (support + (1 - support) * most * (len(centre) > 1))
        self.rate.follow_gain(gain * head.weight.requires_grad)

        # 3. The moves, from some of the examples.
        def move(layer: nn.Module, examples: Tensor) -> Tensor:
            rows = (each[layer][examples].flatten(0, 1) for each in (inputs, errors))
            return damping * self.move(layer, *rows) / count

        # 4. The rate. Each half of the batch is shifted as the other half's move would shift it.
        is_odd = torch.arange(len(centre)) % 2 == 1
        everyone = is_odd | ~is_odd
        pairs = [(is_odd, ~is_odd), (~is_odd, is_odd)] if holds_out else [(everyone, everyone)]

        def preview(layer: nn.Module, factor: float) -> Callable[[Tensor], Tensor]:
            turned = layer.weight if hasattr(layer, "rotation") else torch.eye(layer.out_features)
            moves = [(own, turned.to(top) @ move(layer, other)) for own, other in pairs]
            factor *= len(pairs)
            return lambda x: factor * sum(own[:, None, None] * x @ m.T for own, m in moves)

        def try_out(layers: list[nn.Module], factor: float) -> tuple[Tensor, Tensor]:
            losses, seen = self.forward(closure, {each: preview(each, factor) for each in layers})
            return (losses - centre).sum(1), (seen[head] - top).abs().mean() / size

        lengths = {}
        if self.steps:
            below = [layer for layer in errors if not (layer is head and is_head_free)]
            if self.rate.trials < 6 or self.is_due(16):
                alignment = float(sum(self.shares[layer][1] for layer in used))
                first = 0.05 * size * math.sqrt(error.shape[-1]) / (alignment * rms)
                tried = self.rate.to_try(bounds, first)
                (down, ahead), (up, behind) = try_out(below, -tried), try_out(below, tried)
                self.rate.learn(tried, down, up, float(ahead + behind) / 2)
            lengths = dict.fromkeys(below, self.rate.length(bounds))
        if self.steps and is_head_free:
            # Over rotations, the head has a rate of its own, which is tried in every step.
            shift = float(preview(head, 1)(top).abs().mean() / head(top).abs().mean())
            tried = self.head_rate.to_try(bounds, 0.05 / shift)
            down, up = (try_out([head], sign * tried)[0] for sign in (-1, 1))
            self.head_rate.learn(tried, down, up, tried * shift)
            lengths[head] = self.head_rate.length(bounds)

        # 5. The step. It stands still once, to see whether the losses repeat with the batch.
        for layer, length in lengths.items() if self.repeats != 4 else ():
            self.write(layer, -self.lr / 0.3 * length * move(layer, everyone))
        for layer in errors:
            rows = inputs[layer].flatten(0, 1)
            self.running(layer, rows.T @ rows / len(rows))
        self.steps += 1
        return centre.mean()

    def review_batch(self, batch: Tensor, losses: Tensor, sizes: Tensor) -> tuple[tuple, bool]:
        """The bounds on the trials' sign, and whether the batch can hold anything out."""
        is_same, was_fixed, rows = torch.equal(batch, self.last_batch), self.is_fixed, sizes.numel()
        if self.repeats == 4:
            self.is_fixed = torch.equal(losses, self.last_losses)
        self.is_fixed, self.repeats = self.is_fixed and is_same, (self.repeats + 1) * is_same
        self.last_batch, self.last_losses = batch, losses
        if self.is_fixed != was_fixed:
            self.rate, self.head_rate = Rate(), Rate()
        means = self.running("sizes", torch.stack([sizes, sizes**2]).mean((1, 2)), rows / 32)
        evenness = float(means[0] ** 2 / means[1])
        if self.is_fixed or rows == 1:
            return (0, 1 if self.is_fixed else evenness), False
        least = evenness / 2 if rows <= 32 else 0
        return (least, min(max(least, evenness * rows / 8), 1)), True

    def support(self, inputs: dict[nn.Module, Tensor], errors: dict[nn.Module, Tensor]) -> float:
        """From the slope of this batch's loss along the guesses of the earlier steps."""
        slope = 0.0
        for layer in [layer for layer in errors if layer in self.means][-4:]:
            force = errors[layer].flatten(0, 1).T @ inputs[layer].flatten(0, 1)
            moment, earlier = self.means[layer], self.earlier.get(layer, 0 * force)
            metric = moment + moment.diagonal().mean() * torch.eye(len(moment))
            slope += float((force @ torch.linalg.inv(metric) * earlier).sum())
            self.earlier[layer] = 0.97 * earlier + force
        self.slopes, self.agreement = self.slopes + 1, 0.97 * self.agreement + slope
        self.variance = 0.97**2 * self.variance + slope**2
        sureness = self.agreement / math.sqrt(self.variance) if self.variance else 0
        return min(math.exp(1.5 * (sureness - 2)) / math.sqrt(max(self.slopes / 50, 1)), 1)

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

    def own_error(self, layer: nn.Linear, error: Tensor) -> Tensor:
        """A rotation's error is Wᵀe, scaled to lower the loss as fast as e would."""
        if not hasattr(layer, "rotation"):
            return error
        own = error @ layer.weight
        return own * error.square().sum() / own.square().sum()

    def move(self, layer: nn.Module, inputs: Tensor, errors: Tensor) -> Tensor:
        """Σ e xᵀ (A + ā + B / 2)⁻¹, or for a rotation the skew S of the Lyapunov equation."""
        moment, force = self.means[layer], errors.T @ inputs
        damping = 0.2 if hasattr(layer, "rotation") else 1
        metric = moment + damping * moment.diagonal().mean() * torch.eye(len(moment))
        if not hasattr(layer, "rotation"):
            return force @ torch.linalg.inv(metric + inputs.T @ inputs / (2 * len(inputs)))
        values, axes = torch.linalg.eigh(metric)
        return axes @ (axes.T @ (force - force.T) @ axes / (values[:, None] + values)) @ axes.T

    def write(self, layer: nn.Linear, change: Tensor) -> None:
        if hasattr(layer, "rotation"):
            identity = torch.eye(len(change))
            cayley = torch.linalg.solve(identity - change / 2, identity + change / 2)
            layer.rotation.copy_(layer.rotation @ cayley)
        else:
            layer.weight += change


class Network(nn.Module):
    def __init__(
        self, blocks: int = 3, inputs: int = 12, hidden: int = 24, classes: int = 4
    ) -> None:
        super().__init__()
        self.readers = nn.ModuleList(nn.Linear(inputs, hidden) for _ in range(blocks))
        self.writers = nn.ModuleList(nn.Linear(hidden, inputs, bias=False) for _ in range(blocks))
        self.head = nn.Linear(inputs, classes, bias=False)
        self.readers.requires_grad_(False)

    def forward(self, stream: Tensor) -> Tensor:
        for reader, writer in zip(self.readers, self.writers, strict=True):
            stream = stream + writer(reader(stream).tanh())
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
        loss = optimizer.step(lambda batch=batch: network.losses(batch), batch)
        if step % 10 == 0:
            print(f"Step {step}: loss {loss:.3f}")
