"""Gradients of a loss that, near each point, depends on few blocks.

The largest of many local terms is such a loss. Finding the blocks that matter, and probing only
those, costs far less than one evaluation a dimension. A dense gradient costs no more than that.
"""

import math

import numpy as np

from torch_slba.search.polish.gradients import changes_along
from torch_slba.search.polish.walker import Walker

#: The change of loss that each block's move makes, for the blocks that make one.
Shares = dict[int, float]

# A fit counts as exact within this many times the noise.
_FIT = 30
# After this many more failures than successes, a pair is no longer looked for.
_PATIENCE = 3


class SparseGradients:
    def __init__(self, walker: Walker) -> None:
        self._walker = walker
        self._edges = np.array(walker.frame.block_edges)
        self._blocks = len(self._edges) - 1
        self._patience = _PATIENCE
        #: How many times the noise the last probes' changes were.
        self._clarity = 0.0

    def measure(self, radius: float) -> np.ndarray:
        """The gradient, from forward differences over about ``radius`` in each coordinate."""
        walker, edges, size = self._walker, self._edges, self._walker.dimension
        move = (
            np.copysign(walker.rng.uniform(0.5, 1.5, size), walker.rng.normal(size=size)) * radius
        )
        shares = self._find_pair(move) or self._bisect(move)
        self._clarity = math.hypot(*shares.values()) / walker.noise
        # A block's last coordinate makes what is left of its share.
        probed = [k for block in shares for k in range(edges[block], edges[block + 1] - 1)]
        changes = np.zeros(size)
        if probed:
            changes[probed] = changes_along(walker, np.equal.outer(probed, np.arange(size)) * move)
        for block, share in shares.items():
            changes[edges[block + 1] - 1] = share - changes[edges[block] : edges[block + 1]].sum()
        return changes / move

    def _probe(self, move: np.ndarray, multiples: np.ndarray) -> np.ndarray:
        """The change of loss for each row of ``multiples``, which scales each block's move."""
        return changes_along(self._walker, multiples.repeat(np.diff(self._edges), axis=1) * move)

    def _find_pair(self, move: np.ndarray) -> Shares | None:
        """Probe all blocks at once, and look for the only pair that explains the changes.

        Two probes fix a pair's shares. Each further one rules out most of the wrong pairs.
        """
        walker, blocks = self._walker, self._blocks
        if self._patience <= 0 or self._clarity < 10 * _FIT:
            return None
        count = 2 + math.ceil(math.log(10 * blocks**2, self._clarity / _FIT))
        if count >= 1.5 * math.log2(blocks):
            return None
        codes = walker.rng.normal(size=(count, blocks))
        codes /= np.linalg.norm(codes, axis=0)
        changes = self._probe(move, codes)
        first, second = np.triu_indices(blocks, 1)
        along, cosine = changes @ codes, (codes.T @ codes)[first, second]
        # Least squares for every pair at once.
        share = (along[first] - cosine * along[second]) / (1 - cosine**2)
        other = along[second] - cosine * share
        misfit = changes[:, None] - share * codes[:, first] - other * codes[:, second]
        (fits,) = np.nonzero(np.abs(misfit).max(0) < _FIT * walker.noise)
        # Many pairs fit if one block is enough, which says nothing against pairs.
        self._patience = min(self._patience + (1 if len(fits) else -1), 5 * _PATIENCE)
        if len(fits) != 1:
            return None
        (pair,) = fits
        return {int(first[pair]): share[pair], int(second[pair]): other[pair]}

    def _bisect(self, move: np.ndarray) -> Shares:
        """Halve each group of blocks that changes the loss. One half tells the other's change."""
        blocks, shares = np.arange(self._blocks), {}
        groups = [(0, self._blocks, self._probe(move, np.ones((1, self._blocks)))[0])]
        while True:
            shares.update({i: change for i, j, change in groups if j - i == 1})
            splits = [(i, (i + j) // 2, j, change) for i, j, change in groups if j - i > 1]
            if not splits:
                return shares
            firsts, middles = np.array([split[:2] for split in splits]).T[..., None]
            parts = self._probe(move, (firsts <= blocks) & (blocks < middles))
            groups = [
                half
                for part, (i, middle, j, whole) in zip(parts, splits, strict=True)
                for half in ((i, middle, part), (middle, j, whole - part))
                if abs(half[2]) > 5 * self._walker.noise
            ]
