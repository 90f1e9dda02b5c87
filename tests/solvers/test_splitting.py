"""Splitting against its definition, against linear algebra and against FISTA."""

from unittest import mock

import numpy as np
import pytest

import sparta_gpu as sg
from cuda_cases import mismatches
from helpers import dots
from sparta_gpu.arrays.backend import HOST
from sparta_gpu.operators.protocol import random_array
from sparta_gpu.solvers import splitting
from sparta_kernels.checked import DTYPES, FUSED

OPTICS = {"wavelength": 0.532, "pixel": 1.0}
FINE = {"wavelength": 0.532, "pixel": (0.3, 0.4), "margin": (1, 2)}  # some waves are evanescent


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("width", [30, 50_000])
def test_the_cpu_kernels_match_their_definitions(dtype, width):
    names = [name for name in FUSED if name.startswith("split_")]
    assert len(names) == 4 and not mismatches(HOST.kernels, dtype, width, names=names)


@pytest.mark.parametrize(
    "A, dtype",
    [
        (sg.Propagation((4, 5), **FINE, distance=[0, 0.4]), complex),
        (sg.Propagation((4, 5), **FINE, distance=[0.2, 0.4]), float),
        (sg.Volume((4, 5), **FINE, depths=[0.1, 0.3, 0.7]), complex),
        (sg.Volume((4, 5), **FINE, depths=[0.1, 0.3])._with_parameters(cameras=[0, 0.2]), complex),
    ],
)
def test_the_linear_system_is_solved_exactly(A, dtype):
    sg.check_adjoint(A)
    rng, H = np.random.default_rng(0), A._convolution(HOST, np.dtype(complex))._replace(gain=0.6)
    source = random_array(rng, (2, np.prod(A.in_shape)), np.dtype(dtype))
    waves = random_array(rng, H.forward(source).shape, np.dtype(complex))
    x, own = splitting.System(H, np.dtype(complex)).solve(waves, source.copy())
    images = x.reshape(2, -1, *H.plane)
    bend = 4 * images - sum(np.roll(images, way, axis) for way in (1, -1) for axis in (2, 3))
    gap = H.adjoint(own - waves) + 0.5 * x + bend.reshape(x.shape) - source
    np.testing.assert_allclose(own, H.forward(x), atol=1e-12)
    np.testing.assert_allclose(gap.real if dtype is float else gap, 0, atol=1e-12)


@pytest.mark.parametrize("signal", ["complex", "real"])
def test_it_finds_the_minimum_that_fista_does(signal):
    frames, x = dots([40, 70])
    A = sg.Propagation(x.shape, **OPTICS, distance=[40, 70], margin=8)
    told = {"measured": "intensity", "offset": 5000**0.5, "signal": signal}
    ours = sg.solve(A, frames, prior=sg.TotalVariation(1, 1), **told)
    with mock.patch.object(splitting, "system_for", lambda problem: None):
        theirs = sg.solve(A, frames, prior=sg.TotalVariation(1, 1), **told)
    assert 0 < sg.relative_error(ours.x, theirs.x) < 0.03


def test_clean_readings_give_the_exact_answer():
    x = -dots(40)[1]
    A = sg.Propagation(x.shape, **OPTICS, distance=40)
    result = sg.solve(
        A, abs(1 + A @ x), offset=1, signal="nonnegative", prior=sg.TotalVariation(1, 1)
    )
    assert result.status == "converged" and sg.relative_error(result.x, x) < 1e-6
