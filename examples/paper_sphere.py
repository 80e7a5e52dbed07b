"""The paper's experiment: minimize φ(x) = 1 − x₃ on the sphere, from the worst start.

Run ``python examples/paper_sphere.py``. It runs the paper's ODE as written and SLBA's default,
prints their long-run figures beside the exact Gibbs values, and draws the paper's three panels.
"""

import argparse
import math
from dataclasses import dataclass
from pathlib import Path

import geoopt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tqdm import trange

from torch_slba import SLBA
from torch_slba.frames import rotation_frame

EPSILON, KAPPA = 0.02, 25.0
#: A path counts as near the minimum while φ is below this.
NEAR = 0.06
METHODS = {
    "The paper's ODE": {"frame": rotation_frame, "solver": "rk4", "substeps": 4},
    "SLBA's default": {},
}
COLOURS = ("tab:orange", "tab:blue")


@dataclass(frozen=True)
class Ensemble:
    #: Shaped (steps + 1, paths, 3).
    points: np.ndarray
    evaluations_a_step: int

    @property
    def losses(self) -> np.ndarray:
        return 1 - self.points[..., 2]


def simulate(name: str, paths: int, steps: int, seed: int) -> Ensemble:
    antipode = torch.tensor([0.0, 0.0, -1.0], dtype=torch.float64)
    point = geoopt.ManifoldParameter(antipode.repeat(paths, 1), manifold=geoopt.Sphere())
    optimizer = SLBA([point], lr=EPSILON, kappa=KAPPA, chains=paths, seed=seed, **METHODS[name])
    history = [point.detach().clone()]
    for _ in trange(steps, desc=name, disable=None):
        optimizer.step(lambda: 1 - point[:, 2])
        history.append(point.detach().clone())
    return Ensemble(torch.stack(history).numpy(), optimizer.evaluations // steps)


def gibbs_values(kappa: float) -> tuple[float, float]:
    """P(φ < NEAR) and E φ. Height is uniform on a sphere, so φ is exponential, cut off at 2."""
    rate = 2 * kappa
    return math.expm1(-rate * NEAR) / math.expm1(-2 * rate), 1 / rate - 2 / math.expm1(2 * rate)


def settled_mean(values: np.ndarray) -> str:
    """The mean over the last 40% of the run, with its standard error across the paths."""
    by_path = values[round(0.6 * (len(values) - 1)) :].mean(0)
    return f"{by_path.mean():.4f} ± {by_path.std(ddof=1) / math.sqrt(len(by_path)):.4f}"


def print_table(ensembles: dict[str, Ensemble]) -> None:
    print(f"| Method | Evaluations a step | P(φ < {NEAR}) | E φ |\n|---|---|---|---|")
    for name, ensemble in ensembles.items():
        figures = f"{settled_mean(ensemble.losses < NEAR)} | {settled_mean(ensemble.losses)}"
        print(f"| {name} | {ensemble.evaluations_a_step} | {figures} |")
    probability, mean = gibbs_values(KAPPA)
    print(f"| Gibbs law, exact | | {probability:.4f} | {mean:.4f} |")


def draw_paths(axes: Axes, ensembles: dict[str, Ensemble]) -> None:
    """Four paths of each method, seen from a little above the equator; faint on the far side."""
    cos, sin = math.cos(0.35), math.sin(0.35)
    right_up_near = np.array([[0, 1, 0], [-sin, 0, cos], [cos, 0, sin]])

    def trace(points: np.ndarray, **style) -> None:
        right, up, near = right_up_near @ points.T
        axes.plot(right, up, alpha=0.22, **style)
        axes.plot(right, np.where(near >= 0, up, np.nan), **style)

    turn = np.linspace(0, 2 * np.pi, 200)
    circle = np.stack([np.cos(turn), np.sin(turn), np.zeros_like(turn)], 1)
    axes.plot(*circle.T[:2], color="grey", linewidth=0.8)
    trace(circle, color="grey", linewidth=0.6)
    for ensemble, colour in zip(ensembles.values(), COLOURS, strict=True):
        for path in ensemble.points.swapaxes(0, 1)[:4]:
            trace(path, color=colour, linewidth=0.6)
    trace(circle * math.sqrt(1 - (1 - NEAR) ** 2) + [0, 0, 1 - NEAR], color="black", linewidth=1)
    axes.text(0, 1.05, f"φ < {NEAR}", ha="center")
    axes.text(0, -1.12, "start", ha="center")
    axes.set(title="Sample paths", aspect="equal", xlim=(-1.05, 1.05), ylim=(-1.15, 1.2))
    axes.axis("off")


def draw(ensembles: dict[str, Ensemble]) -> Figure:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    sphere, near, mean = figure.subplots(1, 3, width_ratios=[0.8, 1, 1])
    draw_paths(sphere, ensembles)
    for (name, ensemble), colour in zip(ensembles.items(), COLOURS, strict=True):
        times = EPSILON * np.arange(len(ensemble.points))
        near.plot(times, (ensemble.losses < NEAR).mean(1), color=colour, linewidth=1, label=name)
        mean.plot(times, ensemble.losses.mean(1), color=colour, linewidth=1)
    for axes, exact in zip((near, mean), gibbs_values(KAPPA), strict=True):
        axes.axhline(exact, color="black", linestyle="--", linewidth=1, label="Gibbs law, exact")
        axes.set_xlabel("time = steps × ε")
    near.set(title=f"P(φ < {NEAR})", ylim=(-0.02, 1.02))
    mean.set(title="E φ", yscale="log")
    near.legend(loc="lower right")
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=256)
    parser.add_argument("--steps", type=int, default=750)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("paper_sphere.png"))
    options = parser.parse_args(arguments)
    if options.paths < 2 or options.steps < 2:
        parser.error("--paths and --steps must be at least 2")
    if options.output.suffix.lower() not in (".png", ".pdf", ".svg"):
        parser.error("--output must end in .png, .pdf or .svg")
    options.output.parent.mkdir(parents=True, exist_ok=True)

    # The tensors are too small to gain from more threads.
    torch.set_num_threads(1)
    ensembles = {
        name: simulate(name, options.paths, options.steps, options.seed) for name in METHODS
    }
    print_table(ensembles)
    draw(ensembles).savefig(options.output, dpi=100)
    print(f"\nSaved {options.output}")


if __name__ == "__main__":
    main()
