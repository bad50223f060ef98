"""Keep a shortlist from filling up with neighbours that would all do the same."""

from collections.abc import Sequence

import numpy as np

from mpcd.arrays import Floats

_ALIKE = 0.97  # the cosine between two candidates' effects
_DISCOUNT = 0.6  # on a gain, for each better candidate that is alike


def varied_order(gains: Sequence[float], effects: Sequence[Floats]) -> list[int]:
    """Return the candidates' places, best first, but with repeats of one effect put back."""
    if not gains:
        return []
    by_gain = np.argsort(-np.array(gains), kind="stable")
    directions = np.array(effects, dtype=np.float32)[by_gain]
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-12)
    repeats = np.tril(directions @ directions.T > _ALIKE, -1).sum(axis=1)
    worth = np.maximum(np.array(gains)[by_gain], 0) * _DISCOUNT**repeats
    return [int(place) for place in by_gain[np.argsort(-worth, kind="stable")]]
