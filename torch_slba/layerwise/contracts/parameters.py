"""The parameters that a step moves, and the sites that their uses make."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_slba.geometry import EuclideanGeometry, Geometry, geometry_for
from torch_slba.layerwise.contracts.cayley import CayleyCoordinates, is_adapter
from torch_slba.layerwise.contracts.sites import ABSENT, Kind, Site
from torch_slba.optimizers import settings

#: The default lr. The lengths are chosen for it, and any other scales them.
USUAL_LR = 0.3


class Group(NamedTuple):
    """The settings of a parameter's group."""

    lr: float
    kappa: float
    maximize: bool
    weight_decay: float


class TrainedParameter(NamedTuple):
    position: int
    parameter: Tensor
    geometry: Geometry
    group: Group

    @property
    def is_flat(self) -> bool:
        return isinstance(self.geometry, EuclideanGeometry)

    @property
    def block_size(self) -> int:
        """Of a rotation."""
        return getattr(self.geometry, "block_size", self.parameter.shape[-1])

    @property
    def dtype(self) -> torch.dtype:
        """The real dtype that its moves are computed in."""
        return torch.promote_types(self.parameter.dtype.to_real(), torch.float32)

    @property
    def coordinate_shape(self) -> tuple[int, ...]:
        shape, dtype = self.parameter.shape, self.parameter.dtype
        split = len(shape) - self.geometry.ndim
        return (*shape[:split], self.geometry.coordinate_count(shape[split:], dtype))

    @property
    def direct_site(self) -> Site:
        return Site(self.position, ABSENT, Kind.DIRECT, 1, 0, math.prod(self.coordinate_shape))

    def widened(self) -> Tensor:
        """The values in float32 or wider. They may be the parameter's own memory."""
        return self.parameter.detach().to(torch.promote_types(self.parameter.dtype, self.dtype))


class TrainedParameters:
    """The parameters that this step moves. A group at lr == 0 is not even dithered."""

    def __init__(self, groups: Sequence[dict[str, Any]], model: nn.Module | None = None) -> None:
        modules = () if model is None else model.modules()
        adapters = {id(module.weight): module for module in modules if is_adapter(module)}
        listed = ((parameter, group) for group in groups for parameter in group["params"])
        self.by_id: dict[int, TrainedParameter] = {}
        for position, (parameter, group) in enumerate(listed):
            own = Group(
                settings.read_lr(group),
                settings.read_kappa(group),
                settings.read_maximize(group),
                settings.read_weight_decay(group),
            )
            if parameter.requires_grad and parameter.numel() and own.lr > 0:
                geometry = geometry_for(getattr(parameter, "manifold", None))
                # A sampler's law is that of the flat coordinates, so it must dither those.
                if id(parameter) in adapters and own.kappa == math.inf:
                    geometry = CayleyCoordinates(geometry.manifold, adapters[id(parameter)])
                self.by_id.setdefault(
                    id(parameter), TrainedParameter(position, parameter, geometry, own)
                )
        self._by_position = {member.position: member for member in self}
        self._sites: dict[tuple, tuple[Site, ...]] = {}
        self.is_sampling = any(member.group.kappa < math.inf for member in self)
        #: Whether some groups maximize and some do not.
        self.is_game = len({member.group.maximize for member in self}) > 1

    def __iter__(self) -> Iterator[TrainedParameter]:
        return iter(self.by_id.values())

    def __getitem__(self, position: int) -> TrainedParameter:
        return self._by_position[position]

    def leader(self, site: Site) -> TrainedParameter:
        """The site's weight, or else its bias."""
        return self[site.bias if site.weight == ABSENT else site.weight]

    def sites(
        self,
        kind: Kind,
        groups: int,
        weight: TrainedParameter | None,
        bias: TrainedParameter | None,
    ) -> tuple[Site, ...]:
        """A bias is one more input of its weight's site, if the two move alike in flat space."""
        if (key := (kind, groups, id(weight), id(bias))) not in self._sites:
            sites = [_weight_site(weight, kind, groups)] if weight else []
            if weight and bias and weight.is_flat and weight.group[:3] == bias.group[:3]:
                sites = [sites[0]._replace(bias=bias.position)]
            elif bias:
                sites.append(Site(ABSENT, bias.position, Kind.MATRIX, 1, 0, bias.parameter.numel()))
            self._sites[key] = tuple(sites)
        return self._sites[key]


def _weight_site(weight: TrainedParameter, kind: Kind, groups: int) -> Site:
    shape = weight.parameter.shape
    if kind == Kind.ROTATION:
        inputs = outputs = weight.block_size
    elif kind == Kind.GAIN:
        inputs = outputs = 1
    elif kind == Kind.TABLE and not weight.is_flat:
        # Its rows are dithered along their manifold.
        inputs, outputs = shape[0], math.prod(weight.coordinate_shape[1:])
    elif kind in (Kind.TRANSPOSED, Kind.TABLE):
        inputs, outputs = shape
    else:
        inputs, outputs = math.prod(shape[1:]), shape[0] // groups
    return Site(weight.position, ABSENT, kind, groups, inputs, outputs)
