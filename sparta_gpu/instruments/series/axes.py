"""How a set of positions lies on the camera, and which of them are neighbours.

An orientation is an orthogonal 2×2 matrix that takes a reported position to the true one.
"""

import math
from typing import Any

import numpy as np

AS_GIVEN = np.eye(2)
# Up to a half turn, which only conjugates and inverts the object.
MISTAKES = np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1], [1, 0]]], float)
HALF_TURN = (
    " The data cannot tell that from a further half turn, which would invert the picture and "
    "reverse its phase; compare it with what you know of the sample."
)
NOTICEABLE = 1.0  # degrees


def turn(degrees: Any) -> np.ndarray:
    """Shape (..., 2, 2). It takes the rows' axis towards the columns'."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.stack([np.stack([cos, -sin], -1), np.stack([sin, cos], -1)], -2)


def nearest_orthogonal(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def least_change(orientation: np.ndarray) -> np.ndarray:
    """Of an orientation and its half turn, the one that is simplest to describe."""
    lead = orientation[0, 0] + 0.99 * orientation[1, 0]
    return orientation if lead > 0 else -orientation


def describe(orientation: np.ndarray) -> str:
    """What was done to the positions; an empty string if that was next to nothing."""
    names = {
        "": AS_GIVEN,
        "mirrored along the columns": MISTAKES[0],
        "mirrored along the rows": -MISTAKES[0],
        "swapped between rows and columns": MISTAKES[1],
        "swapped between rows and columns, and mirrored along both": -MISTAKES[1],
    }
    alike = [name for name, plain in names.items() if np.linalg.det(orientation @ plain) > 0]
    name = max(alike, key=lambda name: np.trace(orientation @ names[name]))
    rest = orientation @ names[name]
    angle = math.degrees(math.atan2(rest[1, 0], rest[0, 0]))
    return " and ".join(filter(None, [name, f"turned by {angle:.1f}°" * (abs(angle) > NOTICEABLE)]))


def neighbours(positions: np.ndarray, count: int) -> np.ndarray:
    """For each position, itself and then its nearest ones: shape (J, at most count + 1)."""
    from scipy.spatial import KDTree

    ranks = list(range(1, min(count + 1, len(positions)) + 1))
    return np.asarray(KDTree(positions).query(positions, ranks)[1])


def usual_step(positions: np.ndarray) -> float:
    """The median distance to the nearest other place in the scan."""
    places = np.unique(positions, axis=0)
    gaps = places - places[neighbours(places, 1)[:, -1]]
    return float(np.median(np.linalg.norm(gaps, axis=1)))
