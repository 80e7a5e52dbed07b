"""What is kept of the layers' inputs: one vector for each example, and a small sample of rows."""

import math
from collections import Counter, defaultdict

import torch
from torch import Tensor

from torch_slba.layerwise.contracts.factors import Factors, Sample
from torch_slba.layerwise.contracts.parameters import TrainedParameters
from torch_slba.layerwise.contracts.sites import Kind, Site
from torch_slba.layerwise.layout.rows import Plan, Rows
from torch_slba.layerwise.numerics import outliers
from torch_slba.layerwise.numerics.draws import Draws
from torch_slba.layerwise.numerics.rows import CHUNK_ENTRIES, SAMPLE_ENTRIES, SAMPLE_ROWS, in_chunks
from torch_slba.transfers import add_rows


class InputRecord:
    """Filled during one pass. ``silent`` names the sites whose undithered inputs are all zero."""

    def __init__(
        self,
        members: TrainedParameters,
        plan: Plan,
        silent: set[Site],
        examples: int,
        draws: Draws,
    ) -> None:
        self._members, self._silent, self._draws = members, silent, draws
        self._chains = examples + 1
        #: The small calls of a site that is called often wait, and are then noted as one.
        self._waiting: dict[Site, list[tuple[Tensor, Rows]]] = defaultdict(list)
        self._calls = Counter(call.of for call in plan)
        #: For each chain: the weighted sums of its inputs and of the constant 1.
        self._sums: dict[Site, Tensor] = {}
        self._totals: dict[Site, Tensor] = {}
        self._samples: dict[Site, list[Tensor]] = defaultdict(list)
        self._owners: dict[Site, list[Tensor]] = defaultdict(list)
        self._lookups: dict[Site, list[Rows]] = defaultdict(list)
        #: Calls that are alike share their rows, the chains' totals, and the rows sampled.
        self._rows: dict[tuple, tuple[Rows, Rows, Tensor]] = {}
        self._picks: dict[tuple, tuple[Tensor, tuple[Tensor, ...]]] = {}

    def row_count(self, site: Site) -> int:
        """The length of the site's factors."""
        self._flush(site)
        if site not in self._totals or site.kind == Kind.TABLE:
            return sum(map(len, self._samples.get(site, ())))
        return self._chains

    def note(self, site: Site, inputs: Tensor, shape: torch.Size, rows: Rows) -> None:
        entries = len(rows.chains) * site.groups * site.inputs
        if self._calls[site] == 1 or site.kind == Kind.TABLE or entries > CHUNK_ENTRIES:
            self._note(site, inputs, shape, rows, 1)
            return
        copy = inputs.reshape(len(rows.chains), site.groups * site.inputs).clone()
        self._waiting[site].append((copy, rows))
        if len(self._waiting[site]) * entries > CHUNK_ENTRIES:
            self._flush(site)

    def _flush(self, site: Site) -> None:
        if calls := self._waiting.pop(site, None):
            device = self._members.leader(site).parameter.device
            columns = zip(*((inputs, *rows[:3]) for inputs, rows in calls), strict=True)
            inputs, *parts = (torch.cat([each.to(device) for each in own]) for own in columns)
            rows = Rows(parts[0], parts[1], parts[2])
            self._note(site, inputs, inputs.shape[:1], rows, len(calls))

    def _note(self, site: Site, inputs: Tensor, shape: torch.Size, rows: Rows, calls: int) -> None:
        member = self._members.leader(site)
        device, dtype = member.parameter.device, member.dtype
        kind = (id(rows), device, dtype)
        if kind not in self._rows:
            amplitudes, weights = (tensor.to(device, dtype) for tensor in rows[1:3])
            moved = Rows(rows.chains.to(device), amplitudes, weights)
            totals = moved.weights.new_zeros(self._chains)
            self._rows[kind] = rows, moved, add_rows(totals, moved.chains, moved.weights)
        _, rows, totals = self._rows[kind]
        self._totals[site] = self._totals[site] + totals if site in self._totals else totals
        if site.kind == Kind.TABLE:
            tokens = inputs.flatten().to(device, torch.long)
            self._samples[site].append(tokens.masked_fill(rows.amplitudes == 0, -1))
            self._lookups[site].append(rows)
        elif site.inputs:
            factors = self._bounding_factors(inputs, shape, rows)
            self._add_sums(site, inputs, shape, rows._replace(weights=rows.weights * factors))
            self._add_sample(site, inputs, shape, rows, factors, calls)

    def _bounding_factors(self, inputs: Tensor, shape: torch.Size, rows: Rows) -> Tensor:
        """They shorten the rows that are far longer than the other examples'."""
        features = inputs.numel() // len(rows.chains)
        chunks = (chunk.reshape(-1, features) for (chunk,) in in_chunks(inputs, shape))
        sizes = torch.cat([torch.linalg.vector_norm(c.to(rows.weights), dim=1) for c in chunks])
        sizes = sizes.nan_to_num_(0, torch.inf).masked_fill_(rows.amplitudes == 0, 0)
        largest = outliers.largest_size(sizes, self._chains - 1)
        factors = (largest / sizes).nan_to_num_(1).clamp_max_(1)
        # Even at the bound, a wild row would fill the inputs' moments for many steps.
        return factors * (factors * outliers.RULE.largest_ratio).clamp_max_(1)

    def factors(self, site: Site, errors: Tensor) -> tuple[Factors, Sample]:
        """Pair the chains' errors with their inputs, and forget those."""
        self._flush(site)
        if site not in self._totals:
            return _no_factors(site, errors)
        sums = self._totals.pop(site)
        errors = errors.view(self._chains, site.groups, site.outputs)
        if site.kind == Kind.TABLE:
            lookups = self._lookups.pop(site)
            chains = torch.cat([rows.chains for rows in lookups])
            weights = torch.cat([rows.weights for rows in lookups])
            tokens = torch.cat(self._samples.pop(site))
            return Factors(errors[chains] * weights[:, None, None], tokens), Sample(tokens, chains)
        shape = (-1, site.groups, site.inputs)
        inputs, sample = sums.new_zeros(self._chains, 1, 0), sums.new_zeros(0, 1, 0)
        if site.inputs:
            inputs, sample = self._sums.pop(site).view(shape), torch.cat(self._samples.pop(site))
            sample = sample.view(shape)
        if site in self._silent:
            inputs, sample = torch.zeros_like(inputs), torch.zeros_like(sample)
        if site.has_bias:
            inputs = torch.cat([inputs, sums[:, None, None].expand(-1, site.groups, 1)], -1)
        owners = torch.cat(self._owners.pop(site, [sums.new_zeros(0, dtype=torch.long)]))
        return Factors(errors, inputs), Sample(sample, owners)

    def _add_sums(self, site: Site, inputs: Tensor, shape: torch.Size, rows: Rows) -> None:
        features = site.groups * site.inputs
        if site not in self._sums:
            self._sums[site] = rows.weights.new_zeros(self._chains, features)
        for chunk, chains, weights in in_chunks(inputs, shape, rows.chains, rows.weights):
            weighted = chunk.reshape(-1, features).to(weights) * weights[:, None]
            # Padding may hold anything.
            add_rows(self._sums[site], chains, weighted.nan_to_num_(0, 0, 0))

    def _add_sample(
        self, site: Site, inputs: Tensor, shape: torch.Size, rows: Rows, factors: Tensor, calls: int
    ) -> None:
        features = site.groups * site.inputs
        wanted = min(max(SAMPLE_ENTRIES // features, SAMPLE_ROWS // 4), SAMPLE_ROWS)
        count = min(math.ceil(wanted * calls / self._calls[site]), len(rows.chains))
        kind = (id(rows), count, shape, inputs.device)
        if kind not in self._picks:
            picks = self._pick(rows, count)
            self._picks[kind] = picks, _unravel(picks.to(inputs.device), shape)
        picks, indices = self._picks[kind]
        self._owners[site].append(rows.chains[picks])
        sample = inputs[indices].reshape(-1, features).to(rows.weights) * factors[picks, None]
        self._samples[site].append(sample.nan_to_num_(0, 0, 0))

    def _pick(self, rows: Rows, count: int) -> Tensor:
        """A stratified sample of the rows that are not padding."""
        device = rows.chains.device
        ranks = (rows.amplitudes != 0).cumsum(0)
        jitter = torch.rand(count, generator=self._draws.generator(device), device=device)
        levels = (torch.arange(count, device=device) + 0.999 * jitter) * (ranks[-1] / count)
        return torch.searchsorted(ranks, levels.long(), right=True).clamp_max(len(ranks) - 1)


def _unravel(rows: Tensor, shape: torch.Size) -> tuple[Tensor, ...]:
    return tuple(rows // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape))


def _no_factors(site: Site, like: Tensor) -> tuple[Factors, Sample]:
    """For a site that only other ranks used."""
    errors = like.new_zeros(0, site.groups, site.outputs)
    indices = like.new_zeros(0, dtype=torch.long)
    if site.kind == Kind.TABLE:
        return Factors(errors, indices), Sample(indices, indices)
    inputs = like.new_zeros(0, site.groups, site.inputs + site.has_bias)
    return Factors(errors, inputs), Sample(inputs[..., : site.inputs], indices)
