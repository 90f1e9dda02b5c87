"""A namespace whose reductions share a long row among many blocks. CuPy gives a row only one."""

import math
from functools import partial
from typing import Any

from .portable import Array, PortableKernels

LONG_ROW = 1 << 14  # entries; one block goes through this many in about the time of a launch
# The kinds of dtype that each may be given.
REDUCTIONS = {"sum": "bifc", "max": "f", "min": "f", "mean": "fc", "argmax": "bif"}
REDUCTIONS |= dict.fromkeys(("any", "all", "count_nonzero"), "biufc")


def _reduced(kernels: PortableKernels, name: str, rows: Array) -> Array:
    return getattr(kernels.xp, name)(rows, axis=1)


def _mean(kernels: PortableKernels, rows: Array, width: int) -> Array:
    return kernels.xp.sum(rows, axis=1) / width


def _first_greatest(kernels: PortableKernels, rows: Array, index: Array, width: int) -> Array:
    xp = kernels.xp
    rows = rows if rows.dtype.kind == "f" else xp.astype(rows, xp.int64)
    greatest = (rows == xp.max(rows, axis=1, keepdims=True)) | (rows != rows)
    return xp.min(xp.where(greatest, index, width), axis=1)


class Namespace:
    """`kernels.xp`, with reductions over long trailing axes going through `kernels.fuse`."""

    def __init__(self, kernels: PortableKernels) -> None:
        self._kernels = kernels
        for name in REDUCTIONS:
            setattr(self, name, partial(self._reduce, name))

    def __getattr__(self, name: str) -> Any:
        return vars(self).setdefault(name, getattr(self._kernels.xp, name))

    def _reduce(self, name: str, x: Array, axis: Any = None, keepdims: bool = False) -> Array:
        kernels = self._kernels
        given = range(x.ndim) if axis is None else axis if isinstance(axis, tuple) else (axis,)
        lead = x.ndim - len(given)
        width = math.prod(x.shape[lead:])
        trailing = sorted(i + x.ndim * (i < 0) for i in given) == list(range(lead, x.ndim))
        if width <= LONG_ROW or not trailing or x.dtype.kind not in REDUCTIONS[name]:
            return getattr(kernels.xp, name)(x, axis=axis, keepdims=keepdims)
        rows = x.reshape(math.prod(x.shape[:lead]), width)
        if name == "argmax":
            out = kernels.fuse(_first_greatest, rows, kernels.xp.arange(width)[None, :], width)
        elif name == "mean":
            out = kernels.fuse(_mean, rows, width)
        else:
            out = kernels.fuse(_reduced, name, rows)
        return out.reshape(x.shape[:lead] + (1,) * (len(given) * keepdims))
