"""The time of a solve on PyTorch and JAX arrays, over its time on the same NumPy arrays.

python -m bench.libraries

Each call starts from the bare arrays and ends with the estimate in the caller's library. The
libraries take turns, and a ratio is the median over the rounds. With --device cuda the arrays are
on the GPU and the ratio is to CuPy.
"""

import time
from importlib.metadata import version

import jax
import numpy as np
import torch
from array_api_compat import array_namespace

import sparta_gpu as sg
from sparta_gpu.arrays.backend import library_backends
from sparta_gpu.arrays.libraries import library_of

from . import harness
from .problems import dense_problem, gaussian, quarter_masks, sparse_signal

ROUNDS = 15


def matrix(seed, m, n, k, kind):
    A, _, y = dense_problem(seed, m, n, k, kind)
    return (A, y), lambda A, y: sg.solve(A, y, k)


def batch(seed):
    rng = np.random.default_rng(seed)
    A, X = gaussian(rng, (300, 500)), np.array([sparse_signal(rng, 500, 5) for _ in range(256)])
    return (A, np.abs(X @ A.T)), lambda A, Y: sg.solve(A, Y, 5)


def pair(masks):
    """Coded diffraction, written in the library of the masks."""
    xp = array_namespace(masks)
    plane = {"axes": (-2, -1), "norm": "ortho"}
    return (
        lambda x: xp.fft.fftn(masks * x, **plane),
        lambda u: xp.sum(xp.conj(masks) * xp.fft.ifftn(u, **plane), axis=0),
    )


def lone_function(masks):
    """The forward map alone, in the libraries that can derive its adjoint."""
    functions = pair(masks)[0] if library_of(masks) else pair(masks)
    return sg.as_operator(functions, in_shape=masks.shape[1:])


def image(seed, operator):
    rng = np.random.default_rng(seed)
    masks, x = quarter_masks(rng, 2, (256, 256)), sparse_signal(rng, (256, 256), 1000)
    y = np.abs(sg.CodedDiffraction(masks) @ x)
    return (masks, y), lambda masks, y: sg.solve(operator(masks), y, signal="real")


def hologram(seed):
    rng, optics = np.random.default_rng(seed), {"wavelength": 0.5, "pixel": 1, "distance": 200}
    x = -0.7 * np.kron(rng.random((32, 32)) < 0.01, np.ones((4, 4)))
    frame = rng.poisson(5000 * np.abs(1 + sg.Propagation(x.shape, **optics) @ x) ** 2)
    return (frame,), lambda frame: sg.hologram(frame, **optics)


CASES = {
    "real 600×1,000, k = 10": lambda seed: matrix(seed, 600, 1000, 10, "real"),
    "complex 1,000×4,000, k = 10": lambda seed: matrix(seed, 1000, 4000, 10, "complex"),
    "256 signals, 300×500": batch,
    "128×128 hologram": hologram,
    "256×256 image, two masks": lambda seed: image(seed, sg.CodedDiffraction),
    "the same, as a pair of functions": lambda seed: image(seed, pair),
    "the same, as one function": lambda seed: image(seed, lone_function),
}


def main():
    options = harness.options(__doc__).parse_args()
    device = harness.Device(options.device)
    backends = list(library_backends(device.backend))
    libraries = [next(one for one in backends if one.library.module is own) for own in (torch, jax)]
    print(f"{harness.machine(device)}, torch {version('torch')}, jax {version('jax')}\n")
    harness.heading("problem, in single precision", "ms", "PyTorch", "JAX")
    for name, make in CASES.items():
        if options.only not in name:
            continue
        arrays, solve = make(options.seed)
        arrays = [x.astype(np.complex64 if np.iscomplexobj(x) else np.float32) for x in arrays]
        given = [[one.array(x.copy()) for x in arrays] for one in (device.backend, *libraries)]

        def seconds(own, solve=solve):
            start = time.perf_counter()
            result = solve(*own)
            jax.block_until_ready(result.x)
            device.wait()
            assert type(result.x) is type(own[0]) and np.all(result.success)
            return time.perf_counter() - start

        times = np.array([list(map(seconds, given)) for _ in range(1 + ROUNDS)])[1:]
        ratios = np.median(times[:, 1:] / times[:, :1], axis=0)
        harness.row(name, f"{1e3 * np.median(times[:, 0]):.1f}", *(f"{r:.2f}×" for r in ratios))


if __name__ == "__main__":
    main()
