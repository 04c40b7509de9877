"""The features of a replication: scores of each source's uniforms, summed in blocks.

They are functions of the keyed streams alone, whether or not the model took every uniform. So their
law is exact: each has mean 0 and variance 1, any two are uncorrelated, and blocks are independent.
Stored models depend on all of this, so nothing here may change its meaning.
"""

import collections
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pemc_ray.core import Array
from pemc_ray.recording._recording import Trace
from pemc_ray.recording._sources import MOST_UNIFORMS, Uniforms

#: The normal score and its square suit continuous laws, and the waves suit discrete ones.
SCORES = ("z", "z²", *(f"wave {k}" for k in range(3, 17)))
BINS = 1024
_MOST_BLOCKS, _MOST_SOURCES = 64, 24


@functools.cache
def score_table() -> Array:
    """A row for each of the equally likely bins of a uniform. The columns are orthonormal."""
    from scipy.special import ndtri

    z = ndtri(u := (np.arange(BINS) + 0.5) / BINS)
    waves = (np.cos(np.pi * k * u) for k in range(3, len(SCORES) + 1))
    q, r = np.linalg.qr(np.column_stack([np.ones(BINS), z, z * z, *waves]))
    return np.ascontiguousarray((q * np.sign(np.diag(r)))[:, 1:] * BINS**0.5, np.float32)


@dataclass(frozen=True)
class Layout:
    """The first `lengths` uniforms of each of the `sources`, cut evenly into `blocks`."""

    sources: tuple[str, ...]
    lengths: tuple[int, ...]
    blocks: int

    @staticmethod
    def of(traces: Sequence[Trace], *, reach: bool = False) -> "Layout":
        """Each source's usual count, so that a block is about the same stretch of the run in all.

        With `reach`, all are lengthened alike until they hold the longest of the replications.
        """
        totals: collections.Counter[str] = collections.Counter()
        for trace in traces:
            totals.update({name: count for name, (_, count) in trace.sources.items()})
        sources = tuple(name for name in totals if name in dict(totals.most_common(_MOST_SOURCES)))
        sizes = [sum(count for _, count in trace.sources.values()) for trace in traces]
        size = min(max(sizes) if reach else sum(sizes) / len(sizes), MOST_UNIFORMS)
        lengths = tuple(max(round(totals[name] * size / sum(sizes)), 1) for name in sources)
        return Layout(sources, lengths, min(max(lengths, default=1), _MOST_BLOCKS))

    def only(self, sources: Sequence[str]) -> "Layout":
        lengths = tuple(self.lengths[self.sources.index(name)] for name in sources)
        return Layout(tuple(sources), lengths, min(max(lengths, default=1), _MOST_BLOCKS))

    @functools.cached_property
    def sizes(self) -> Array:
        """Uniforms by block and source. A block of none has features of 0."""
        edges = -(-np.outer(np.arange(self.blocks + 1), self.lengths) // self.blocks)
        return np.diff(edges.astype(np.int64), axis=0)

    @property
    def names(self) -> tuple[str, ...]:
        parts = itertools.product(
            range(1, self.blocks + 1), range(1, len(self.sources) + 1), SCORES
        )
        return tuple(f"{block}.{source} {score}" for block, source, score in parts)

    def features(self, uniforms: Uniforms, replications: Sequence[int]) -> Array:
        """Of shape (replications, blocks, sources, scores)."""
        from scipy.sparse import csr_array

        x = np.zeros((len(replications), *self.sizes.shape, len(SCORES)), np.float32)
        for index, (source, length) in enumerate(zip(self.sources, self.lengths, strict=True)):
            sizes, step = self.sizes[:, index], max(MOST_UNIFORMS // 8 // length, 1)
            weights = np.repeat(np.maximum(sizes, 1) ** -0.5, sizes).astype(np.float32)
            for start in range(0, len(replications), step):
                some = replications[start : start + step]
                bins = BINS * np.concatenate([uniforms.of(source, each, length) for each in some])
                # A row for each block of each replication, which picks its uniforms' bins.
                edges = np.append(0, np.tile(sizes, len(some)).cumsum())
                picks = (np.tile(weights, len(some)), bins.astype(np.int64), edges)
                sums = csr_array(picks, shape=(len(edges) - 1, BINS)) @ score_table()
                x[start : start + step, :, index] = sums.reshape(len(some), self.blocks, -1)
        return x
