"""The paper's algorithm at fixed parameters."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Literal

import numpy as np
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_slba.arrays import Array
from torch_slba.chart.blocks import Block
from torch_slba.chart.chart import Chart
from torch_slba.chart.layout import Layout
from torch_slba.dither.mcshane import McShaneDither, McShanePath
from torch_slba.evaluation.evaluator import Evaluator
from torch_slba.frames.field import FrameField
from torch_slba.optimizers import settings
from torch_slba.optimizers.chart_optimizer import ChartOptimizer
from torch_slba.optimizers.run import Proposal, Run
from torch_slba.optimizers.system import DitheredSystem, whole_shape
from torch_slba.solvers.ode import solve_hold, solve_rk4
from torch_slba.tuning import observation
from torch_slba.tuning.state import Estimates


class SLBA(ChartOptimizer):
    """The stochastic Lie-bracket random ODE of Abdelgalil, Krstic and Poveda.

    It samples the Gibbs law, proportional to exp(−2 κ loss), with a bias of order ``lr``.

    Args:
        params: Plain or geoopt manifold parameters, named parameters, or groups of them.
        lr: The paper's ε: the time that one step covers.
        kappa: The paper's κ. At infinity there is no thermal noise.
        gain: Runs on gain · loss with ε/gain and κ/gain: the same limit, with a dither smaller by
            √gain.
        solver: "hold" costs one evaluation a substep; "rk4" costs four and resolves the ODE.
        substeps: Substeps of the solver in one step; at least 3 for "hold".
        frame: A function from a parameter's value to r tangent fields that span, shaped
            (r, *shape). The default is the normal chart at the step's start.
        drift: The frame's compensation drift: "auto", "zero", or a function that gives it at κ = 1.
        weight_decay: Adds ``weight_decay / 2 · ‖p‖²`` to what is descended, as in Adam and SGD.
        maximize: Climb the loss instead of descending it.
        chains: The number of independent runs along the first axis of every parameter.
        seed: Seeds the private random stream. By default torch's global generator gives one.
        buffers: Tensors that the closure updates, to update once a step. The buffers of the modules
            that it calls are found without this.
        distributed: With a process group, "data" averages the ranks' losses and "off" ignores it.

    Groups may have their own ``lr``, ``kappa``, ``gain``, ``frame``, ``drift``, ``weight_decay``
    and ``maximize``.
    """

    _SAVED_AS = "SLBA"
    _SHARED_SETTINGS = ("chains", "solver", "substeps")

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        kappa: float = math.inf,
        *,
        gain: float = 1.0,
        solver: Literal["hold", "rk4"] = "hold",
        substeps: int = 5,
        frame: Callable[[Tensor], Tensor] | None = None,
        drift: Literal["auto", "zero"] | Callable[[Tensor], Tensor] = "auto",
        weight_decay: float = 0.0,
        maximize: bool = False,
        chains: int | None = None,
        seed: int | None = None,
        buffers: Iterable[Tensor] | None = None,
        distributed: Literal["data", "off"] = "data",
    ) -> None:
        self.solver = settings.require_choice("solver", solver, ("hold", "rk4"))
        # A polygon needs three vertices to enclose the area that descends.
        self.substeps = settings.require_count("substeps", substeps, 3 if solver == "hold" else 1)
        settings.require_choice("distributed", distributed, ("data", "off"))
        defaults = {"lr": lr, "kappa": kappa, "gain": gain, "frame": frame, "drift": drift}
        defaults |= {"weight_decay": weight_decay, "maximize": maximize}
        super().__init__(params, defaults, Estimates.start, chains, seed, buffers, distributed)

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        settings.read_gain(group)
        if not (group["frame"] is None or callable(group["frame"])):
            raise TypeError(
                "frame must be a function from a point to its fields, or None for the normal "
                f"chart, not {type(group['frame']).__name__}."
            )
        if not callable(group["drift"]):
            settings.require_choice("drift, unless a function,", group["drift"], ("auto", "zero"))

    def _check_start(self, layout: Layout) -> None:
        super()._check_start(layout)
        for block, frame in self._frames_of(layout).items():
            parameter = block.pieces[0].member.parameter
            points = block.geometry.project(block.gather({parameter: parameter}).to(block.dtype))
            frame.check(points.reshape(whole_shape(block)))

    def _forget_caches(self) -> None:
        super()._forget_caches()
        self._frames: tuple[Layout, dict[Block, FrameField]] | None = None

    def _frames_of(self, layout: Layout) -> dict[Block, FrameField]:
        if self._frames is None or self._frames[0] is not layout:
            frames = {}
            for block in layout.blocks:
                member, group = block.pieces[0].member, self.param_groups[block.group]
                if member.alone:
                    manifold = getattr(member.parameter, "manifold", None)
                    frames[block] = FrameField(
                        group["frame"], group["drift"], manifold, member.name
                    )
            self._frames = (layout, frames)
        return self._frames[1]

    def _propose(
        self, run: Run, chart: Chart, evaluator: Evaluator, centre: Array, repeat: Array | None
    ) -> Proposal:
        layout = chart.layout
        lr, kappa = self._read_schedule()
        gains = [settings.read_gain(group) for group in self.param_groups]
        holds = self.solver == "hold"
        paths = [
            McShanePath(epsilon / gain, coldness / gain, self.substeps if holds else None)
            for epsilon, coldness, gain in zip(lr, kappa, gains, strict=True)
        ]
        frames = {
            block: (frame, lr[block.group] / kappa[block.group])
            for block, frame in self._frames_of(layout).items()
        }
        dither = McShaneDither(run.seed, run.steps, keep=layout.is_small)
        system = DitheredSystem(chart, dither, evaluator, centre, gains, frames)
        end = (solve_hold if holds else solve_rk4)(system, system.start, paths, self.substeps)

        losses = np.array(system.losses)
        # Each of the four vectors has mean square 1/2.
        square_radii = np.square(system.weights).sum(axis=-1).mean(axis=0) / 2
        radius = np.sqrt(np.average(square_radii, axis=0, weights=layout.group_sizes(len(lr))))
        tuning = observation.observe(run.tuning, centre, losses, radius, max(lr))
        return Proposal(lambda block: system.points(block, end), losses, tuning)
