"""A spatial index: a balanced tree of bounding boxes, searched for many boxes at once."""

import numpy as np


class BoxTree:
    """An index of the boxes from `low` to `high`, each shaped (boxes, dim).

    It splits by count, not by place, so graded and stretched cells cost no more than others.
    """

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        count, dim = low.shape
        depth = (count - 1).bit_length()
        # Some boxes are repeated to fill the tree, and their repeats emptied afterwards.
        order = np.arange(2**depth) * count >> depth
        centres = (low + high).T[:, order]
        for level in range(depth):
            grouped = centres.reshape(dim, 2**level, -1)
            groups = np.arange(2**level)
            along = grouped[np.ptp(grouped, axis=2).argmax(axis=0), groups]
            size = along.shape[1]
            moved = (np.argpartition(along, size // 2) + size * groups[:, None]).ravel()
            order, centres = order[moved], centres.take(moved, axis=1)
        self._order = order
        # With the high corner negated, one minimum joins boxes and one comparison tests them.
        first = np.unique(order, return_index=True)[1]
        bounds = np.full((2 * dim, 2**depth), np.inf)
        bounds[:, first] = np.hstack([low, -high]).T
        self._levels = [bounds]
        for _ in range(depth):
            bounds = np.minimum(bounds[:, ::2], bounds[:, 1::2])
            self._levels.insert(0, bounds)

    def overlaps(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of a given box and an indexed box that meet, in the order of the given ones."""
        limits = np.vstack([high.T, -low.T])
        given, node = np.arange(len(low)), np.zeros(len(low), int)
        for level, bounds in enumerate(self._levels):
            if level:
                given, node = given.repeat(2), 2 * node.repeat(2)
                node[1::2] += 1
            meet = (bounds.take(node, axis=1) <= limits.take(given, axis=1)).all(axis=0)
            given, node = given[meet], node[meet]
        return given, self._order[node]
