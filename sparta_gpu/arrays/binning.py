"""Summing images over rectangles of pixels."""

from typing import Any

from .backend import Array


def block_sums(xp: Any, images: Array, tall: int, wide: int) -> Array:
    """Over the whole rectangles of this size in each of the images, shape (count, H, W)."""
    count, rows, columns = images.shape[0], images.shape[1] // tall, images.shape[2] // wide
    whole = images[:, : rows * tall, : columns * wide]
    lines = xp.sum(xp.reshape(whole, (count, rows, tall, columns * wide)), axis=2)
    return xp.sum(xp.reshape(lines, (count, rows, columns, wide)), axis=3)
