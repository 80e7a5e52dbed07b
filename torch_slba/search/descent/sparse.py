"""Gradients of a loss that, near each point, depends on few blocks.

The largest of many local terms is such a loss. Finding the blocks that matter, and probing only
those, costs far less than one evaluation a dimension. A dense gradient costs no more than that.
"""

import math

import numpy as np

from torch_slba.search.constants import DECADE, PATIENCE, SIGNIFICANT
from torch_slba.search.descent.state import State
from torch_slba.search.objective import Asking

#: The change of loss that each block's move makes, for the blocks that make one.
Shares = dict[int, float]

# A fit counts as exact within this many times the noise, which is known only roughly.
_FIT = 30
# A loss that stops being made of pairs wastes at most this many looks for one.
_MOST_PATIENCE = 16


class SparseGradients:
    def __init__(self, state: State) -> None:
        self._state = state
        self._edges = state.frame.block_edges
        self._blocks = state.frame.blocks
        #: Falls when no pair is found, and ends the looking at 0.
        self._patience = PATIENCE
        #: How many times the noise the last probes' changes were.
        self._clarity = 0.0

    def measure(self, radius: float) -> Asking[np.ndarray]:
        """The gradient, from forward differences over about ``radius`` in each coordinate."""
        state, edges, size = self._state, self._edges, self._state.dimension
        move = radius * np.copysign(state.rng.uniform(1 / 2, 2, size), state.rng.normal(size=size))
        shares = (yield from self._find_pair(move)) or (yield from self._bisect(move))
        self._clarity = math.hypot(*shares.values()) / state.noise
        # A block's last coordinate makes what is left of its share.
        probed = [k for block in shares for k in range(edges[block], edges[block + 1] - 1)]
        changes = np.zeros(size)
        if probed:
            probes = np.equal.outer(probed, np.arange(size)) * move
            changes[probed] = yield from state.changes(probes)
        for block, share in shares.items():
            changes[edges[block + 1] - 1] = share - changes[edges[block] : edges[block + 1]].sum()
        return changes / move

    def _probe(self, move: np.ndarray, multiples: np.ndarray) -> Asking[np.ndarray]:
        """The change of loss for each row of ``multiples``, which scales each block's move."""
        return self._state.changes(multiples.repeat(np.diff(self._edges), axis=1) * move)

    def _find_pair(self, move: np.ndarray) -> Asking[Shares | None]:
        """Probe all blocks at once, and look for the only pair that explains the changes.

        Two probes fix a pair's shares. Each further one rules out most of the wrong pairs.
        """
        state, blocks = self._state, self._blocks
        if self._patience <= 0 or self._clarity < DECADE * _FIT:
            return None
        count = 2 + math.ceil(math.log(DECADE * blocks**2, self._clarity / _FIT))
        if count > math.log2(blocks) + 1:  # Bisection costs no more.
            return None
        codes = state.rng.normal(size=(count, blocks))
        codes /= np.linalg.norm(codes, axis=0)
        changes = yield from self._probe(move, codes)
        first, second = np.triu_indices(blocks, 1)
        along, cosine = changes @ codes, (codes.T @ codes)[first, second]
        # Least squares for every pair at once.
        share = (along[first] - cosine * along[second]) / (1 - cosine**2)
        other = along[second] - cosine * share
        misfit = changes[:, None] - share * codes[:, first] - other * codes[:, second]
        (fits,) = np.nonzero(np.abs(misfit).max(0) < _FIT * state.noise)
        # Many pairs fit if one block is enough, which says nothing against pairs.
        self._patience = min(self._patience + (1 if len(fits) else -1), _MOST_PATIENCE)
        if len(fits) != 1:
            return None
        (pair,) = fits
        return {int(first[pair]): share[pair], int(second[pair]): other[pair]}

    def _bisect(self, move: np.ndarray) -> Asking[Shares]:
        """Halve each group of blocks that changes the loss. One half tells the other's change."""
        blocks, shares = np.arange(self._blocks), {}
        (total,) = yield from self._probe(move, np.ones((1, self._blocks)))
        groups = [(0, self._blocks, total)]
        while True:
            shares.update({i: change for i, j, change in groups if j - i == 1})
            splits = [(i, (i + j) // 2, j, change) for i, j, change in groups if j - i > 1]
            if not splits:
                return shares
            firsts, middles = np.array([split[:2] for split in splits]).T[..., None]
            parts = yield from self._probe(move, (firsts <= blocks) & (blocks < middles))
            groups = [
                half
                for part, (i, middle, j, whole) in zip(parts, splits, strict=True)
                for half in ((i, middle, part), (middle, j, whole - part))
                if abs(half[2]) > SIGNIFICANT * self._state.noise
            ]
