"""The moves of a layer's weight on a manifold."""

from torch import Tensor

from torch_slba.layerwise.contracts.cayley import CayleyCoordinates
from torch_slba.layerwise.contracts.factors import Sample, StepSize
from torch_slba.layerwise.contracts.shifts import Turn
from torch_slba.layerwise.contracts.sites import Kind
from torch_slba.layerwise.moves.base import Move, decay_rate, effect_of, tangent_of
from torch_slba.layerwise.moves.metric import Moments, Statistics, solve_lyapunov
from torch_slba.layerwise.moves.writing import Writer


class RotationMove(Move):
    """Blocks R become R(I + S), with the skew S of equation (3) in docs/layerwise.md.

    The site lies before R, so its force is in the frame of S already.
    """

    turns = True

    def _precondition(self, statistics: Statistics) -> None:
        self.metric = self._metric(statistics)
        self._matrix = self.metric.matrix()
        self._direction = self._solve(self._force())

    def effect(self, sample: Sample) -> Tensor:
        return effect_of(self._direction, sample)

    def preview(self, gain: float, rows: Tensor, count: int) -> Turn:
        return Turn(rows, count, gain * self._direction)

    def write(self, step: StepSize, writer: Writer) -> None:
        member, geometry, points = self.member, self.member.geometry, self.member.widened()
        change = self._change(step, writer)
        if not isinstance(geometry, CayleyCoordinates):
            # The weight's norm is constant, so its decay does nothing.
            member.parameter.copy_(writer.moved(member, points, points @ change))
            return
        if member.group.weight_decay:
            # Each entry stands twice in P, and P moves by S / 2.
            rate = decay_rate(member, step, 8 * self.metric.least_eigenvalue) / 4
            change -= rate * self._solve(geometry.skews(points))
        writer.add(member.parameter, geometry.change_for(points, change))

    def _change(self, step: StepSize, writer: Writer) -> Tensor:
        change = step.gain * self._direction
        if (noise := self._noise(step)) is not None:
            change += noise * self._solve(self.metric.draw(self.site.outputs, writer.generator))
        return change

    def _solve(self, force: Tensor) -> Tensor:
        return solve_lyapunov(self._matrix, (force - force.mT) / 2)


class OrthogonalMove(RotationMove):
    """A weight with orthonormal columns moves by WS + K: equation (3) in docs/layerwise.md."""

    def write(self, step: StepSize, writer: Writer) -> None:
        tangent = self._as_parameter(self._change(step, writer))
        self.member.parameter.copy_(writer.moved(self.member, self.member.widened(), tangent))

    def _solve(self, force: Tensor) -> Tensor:
        site, points = self.site, self.member.widened()
        weight = points.T[None] if site.kind == Kind.TRANSPOSED else points.reshape(force.shape)
        along = weight.mT @ force
        change = weight @ super()._solve(along)
        if site.outputs > site.inputs:
            change += self.metric.divide(force - weight @ along)
        return change


class CurvedMove(Move):
    """A weight on any other manifold, in that manifold's own metric."""

    def _precondition(self, statistics: Statistics) -> None:
        self._unit = Moments(*statistics).mean_eigenvalue().to(self.factors.errors)
        self._direction = self._force() / self._unit

    def effect(self, sample: Sample) -> Tensor:
        return effect_of(self._direction, sample)

    def write(self, step: StepSize, writer: Writer) -> None:
        points, force = self.member.widened(), step.gain * self._as_parameter(self._direction)
        step = step._replace(time_step=step.time_step / self._unit)
        tangent = tangent_of(self.member, points, force, step, writer)
        self.member.parameter.copy_(writer.moved(self.member, points, tangent))
