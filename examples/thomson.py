"""Thomson's problem: place equal charges on a sphere so that their energy is least.

Run ``python examples/thomson.py``. It searches on energies alone, and draws ``thomson.png``.
"""

import argparse
from pathlib import Path

import geoopt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import SphericalVoronoi, geometric_slerp

from torch_slba import minimize

CELL_COLOURS = {5: "#e8a33d", 6: "#dbe6f0"}
OTHER_CELL_COLOUR = "#5b8fc7"
INK = "#1f3b57"


def energy(charges: torch.Tensor) -> torch.Tensor:
    return torch.pdist(charges).reciprocal().sum()


def draw_charges(axes: Axes, charges: np.ndarray) -> None:
    """The near side of the sphere, with each charge's cell coloured by its number of sides."""
    cells = SphericalVoronoi(charges)
    cells.sort_vertices_of_regions()
    along_edge = np.linspace(0, 1, 30)
    for region in cells.regions:
        corners = cells.vertices[region]
        edges = zip(corners, np.roll(corners, -1, axis=0), strict=True)
        outline = np.concatenate([geometric_slerp(*edge, along_edge) for edge in edges])
        hidden = outline[:, 2] < 0
        if hidden.all():
            continue
        outline[hidden] /= np.linalg.norm(outline[hidden, :2], axis=1, keepdims=True)
        colour = CELL_COLOURS.get(len(region), OTHER_CELL_COLOUR)
        axes.fill(outline[:, 0], outline[:, 1], facecolor=colour, edgecolor=INK, linewidth=0.7)
    axes.scatter(*charges[charges[:, 2] > 0, :2].T, color=INK, s=22, zorder=2)
    axes.set(aspect="equal", title=f"{len(charges)} charges; five neighbours in orange")
    axes.set_axis_off()


def draw_history(axes: Axes, history: np.ndarray, energies: list[float]) -> None:
    # Below this, differences of energy are rounding.
    floor = 1e-13 * history[-1]
    counts = np.arange(1, len(history) + 1)
    each, lowest = np.maximum(np.stack([energies, history]) - history[-1], floor)
    axes.semilogy(counts, each, ".", color=CELL_COLOURS[5], markersize=1, label="Each point")
    axes.semilogy(counts, lowest, color=INK, label="Lowest so far")
    axes.legend(loc="lower left", frameon=False, markerscale=8)
    axes.set(
        xlabel="Evaluations",
        ylabel="Energy above the final one",
        title=f"Final energy {history[-1]:.6f}",
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.3)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--charges", type=int, default=37)
    parser.add_argument("--evaluations", type=int, default=30_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default="thomson.png")
    options = parser.parse_args(arguments)
    if options.charges < 4:
        parser.error("--charges must be at least 4, for the charges to span space")
    if options.evaluations < 1:
        parser.error("--evaluations must be at least 1")

    # The tensors are too small to gain from more threads.
    torch.set_num_threads(1)
    torch.manual_seed(options.seed)
    start = geoopt.Sphere().random(options.charges, 3, dtype=torch.float64)
    energies: list[float] = []

    def recorded_energy(charges: torch.Tensor) -> float:
        energies.append(energy(charges).item())
        return energies[-1]

    result = minimize(recorded_energy, start, options.evaluations, seed=options.seed)
    print(f"Energy {result.fun:.6f} after {result.nfev:,} evaluations. {result.message}")

    figure = Figure(figsize=(9, 4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[4, 5])
    draw_charges(left, result.x.numpy())
    draw_history(right, result.history, energies)
    options.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output, dpi=100)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
