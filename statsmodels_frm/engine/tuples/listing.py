"""The tuples of a general model, listed or sampled, a block at a time."""

from __future__ import annotations

import math

import numpy as np

from ..._typing import Ints

_LARGEST_RANK = 1 << 62


def binomials(n: int, order: int) -> Ints:
    """table[c, i] = C(i, c) for c <= order and i <= n, modulo 2 ** 64."""
    table = np.zeros((order + 1, n + 1), dtype=np.int64)
    table[0] = 1
    for c in range(1, order + 1):
        np.cumsum(table[c - 1, :-1], out=table[c, 1:])
    return table


class Tuples:
    """Every set of `order` subjects within a stratum; strata are runs of subjects.

    Sets are ranked by their largest member, then the next largest, and so on.
    Blocks of them are (order, rows) arrays of subjects.
    """

    def __init__(self, sizes: Ints, order: int) -> None:
        self.order = order
        large = sizes >= order
        self._first = (np.cumsum(sizes) - sizes)[large]
        self._sizes = sizes[large]
        self._counts = [math.comb(size, order) for size in self._sizes.tolist()]
        self.population = self.count = sum(self._counts)
        self._drawn: Ints | None = None
        largest = int(sizes.max(initial=0))
        widest = math.comb(largest, min(order, largest // 2))
        self.can_list = max(self.population, widest) < _LARGEST_RANK
        if self.can_list:
            self._offsets = np.cumsum([0, *self._counts])
            self._table = binomials(largest, order)

    @property
    def sampled(self) -> bool:
        return self._drawn is not None

    @property
    def ascending(self) -> bool:
        """Whether the largest member never falls, and earlier strata are absent."""
        return len(self._sizes) == 1 and not self.sampled

    def _unrank(self, ranks: Ints) -> Ints:
        first = self._first[0]
        if len(self._sizes) > 1:
            stratum = np.searchsorted(self._offsets, ranks, side="right") - 1
            first, ranks = self._first[stratum], ranks - self._offsets[stratum]
        members = np.empty((self.order, len(ranks)), dtype=np.int64)
        for c in range(self.order, 1, -1):
            members[c - 1] = np.searchsorted(self._table[c], ranks, side="right") - 1
            ranks = ranks - self._table[c][members[c - 1]]
        members[0] = ranks
        return members + first

    def _distinct_ranks(self, size: int, rng: np.random.Generator) -> Ints:
        if 4 * size > self.population:
            return np.sort(rng.permutation(self.population)[:size])
        ranks = np.empty(0, dtype=np.int64)
        while len(ranks) < size:
            more = rng.integers(self.population, size=size - len(ranks))
            ranks = np.sort(np.concatenate([ranks, np.sort(more)]), kind="stable")
            ranks = ranks[np.diff(ranks, prepend=-1) > 0]
        return ranks

    def _draw(self, size: int, rng: np.random.Generator) -> Ints:
        if self.can_list:
            return self._unrank(self._distinct_ranks(size, rng))
        # Among so many, no tuple is drawn twice.
        shares = [count / self.population for count in self._counts]
        stratum = rng.choice(len(shares), size=size, p=shares)
        members = np.empty((self.order, size), dtype=np.int64)
        for k in range(self.order):
            new = rng.integers(self._sizes[stratum] - k)
            for taken in np.sort(members[:k], axis=0):
                new += new >= taken
            members[k] = new
        return members + self._first[stratum]

    def sample(self, size: int, rng: np.random.Generator) -> None:
        """Keep a simple random sample, each tuple's members in a random order."""
        self._drawn = rng.permuted(self._draw(size, rng), axis=0)
        self.count = size

    def block(self, start: int, stop: int) -> Ints:
        if self._drawn is not None:
            return self._drawn[:, start:stop]
        return self._unrank(np.arange(start, min(stop, self.count)))

    def scattered(self, size: int) -> Ints:
        """Up to `size` tuples from all over the list, the same on every call."""
        if self.count <= size:
            return self.block(0, size)
        ranks = np.random.default_rng(0).integers(self.count, size=size)
        return self._unrank(ranks) if self._drawn is None else self._drawn[:, ranks]
