"""Checks of a set of CUDA kernels, shared by the simulator, the serial runner and a real GPU."""

from unittest import mock

import numpy as np

import sparta_gpu as sg
from bench.problems import dense_problem
from sparta_gpu.arrays.backend import HOST, Backend, to_host
from sparta_kernels.checked import FUSED, differs, samples
from sparta_kernels.portable import PortableKernels

TWIN = PortableKernels(np)


def mismatches(kernels, dtype, width, place=np.asarray, names=FUSED):
    """The kernels that differ from their twins."""
    found = set()
    for name in names:
        for sample in samples(name, dtype, width):
            got = getattr(kernels, name)(
                *(place(x) if isinstance(x, np.ndarray) else x for x in sample)
            )
            got = tuple(map(to_host, got)) if isinstance(got, tuple) else to_host(got)
            if differs(np, got, getattr(TWIN, name)(*sample)):
                found.add(name)
    return found


def check_selection(kernels, dtype, n, place=np.asarray):
    """Ties across tiles, zeros, NaN, and k of 0, 1 and n."""
    rng, real = np.random.default_rng(n), np.finfo(dtype).dtype
    z = np.array(
        [rng.standard_normal(n), rng.integers(-2, 3, n), np.ones(n), *rng.random((3, n))], dtype
    )
    z[0, n // 2] = np.nan
    k, zero = np.array([n // 2, n // 3, n - 1, 0, 1, n]), np.zeros(6, real)
    arguments = z, np.zeros_like(z), zero, k, zero
    got = to_host(kernels.threshold_step(*map(place, arguments), False))
    np.testing.assert_array_equal(got, TWIN.threshold_step(*arguments, False))


def solve_on(kernels, matrix="real", dtype=np.float64, **settings):
    """A whole solve and its error, as if the host were a device with these kernels."""
    A, x, y = dense_problem(3, 40, 6, 2, matrix)
    backend = Backend(np, "cpu", "stand-in", kernels, HOST.transforms)
    with mock.patch("sparta_gpu.jobs.batch.select", lambda *_: backend):
        result = sg.solve(A.astype(dtype), y, 2, **settings)
    return result, sg.relative_error(result.x, x)
