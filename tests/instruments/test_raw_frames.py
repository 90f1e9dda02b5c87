"""Units, oblong pixels, backgrounds, mosaics, colour, counts and beam stops."""

import astropy.units as u
import dask.array as da
import numpy as np
import pint
import pytest

import sparta_gpu as sg
from bench import patterns, scenes
from helpers import dots, moving_dots
from sparta_gpu.instruments.diffraction import find_centre
from sparta_gpu.instruments.holography import background
from sparta_gpu.instruments.holography.mosaic import mosaic_gains

FRAME, X = dots(40)
OPTICS = {"wavelength": 0.532, "pixel": 1.0, "distance": 40.0}
MOVIE, OBJECTS, DIRT = moving_dots()


def miss(estimate, truth=X):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


@pytest.fixture(scope="module", params=["astropy", "pint"])
def units(request):
    return u if request.param == "astropy" else pint.UnitRegistry()


def test_operators_convert_units(units):
    given = {"wavelength": 532 * units.nm, "pixel": [1, 2] * units.um}
    plain = {"wavelength": 0.532, "pixel": (1, 2)}
    for lengths in ([0, 0.04] * units.mm, [0, 4e-5 * units.m], (0 * units.mm, 40 * units.um)):
        for kind, name in ((sg.Propagation, "distance"), (sg.Volume, "depths")):
            A, B = (
                kind((6, 8), **given, **{name: lengths}),
                kind((6, 8), **plain, **{name: [0, 40]}),
            )
            x = np.random.default_rng(0).random(A.in_shape)
            np.testing.assert_array_equal(A @ x, B @ x)
    with pytest.raises(ValueError, match="wavelength has a unit, but distance has none"):
        sg.Propagation((6, 8), **given, distance=40)
    with pytest.raises(ValueError, match="distance must be a length"):
        sg.Propagation((6, 8), **given, distance=40 * units.s)


def test_results_of_quantities_are_in_micrometres(units):
    optics = {"wavelength": 532 * units.nm, "pixel": 1e-3 * units.mm}
    result = sg.hologram(FRAME, **optics, distance=(0.03 * units.mm, 60 * units.um))
    assert result.fitted["distance"] == pytest.approx(40, rel=0.03)
    assert [result.settings[name] for name in ("wavelength", "pixel", "unit")] == [0.532, 1, "um"]
    assert result.message.endswith(" µm.")
    with pytest.raises(ValueError, match="pass a tuple"):
        sg.hologram(FRAME, **optics, distance=[30, 60] * units.um)


@pytest.mark.filterwarnings("ignore::sparta_gpu.RecoveryWarning")
@pytest.mark.parametrize(
    "change, doubted",
    [
        ({"wavelength": 532e-9, "distance": None}, True),
        ({"wavelength": 532e-9, "k": 27}, True),
        ({"wavelength": 532, "k": 27}, True),
        ({"distance": 40e-6, "k": 27}, True),
        ({"wavelength": 532e-9, "pixel": 1e-6, "distance": 40e-6}, False),
        ({"wavelength": "0.1nm", "pixel": "1um", "distance": "0.2128m"}, False),
    ],
)
def test_mixed_units_are_remarked_on(change, doubted):
    assert sg.hologram(FRAME, **OPTICS | change, max_iter=2).message.count("units") == doubted


def test_a_pixel_of_two_sizes():
    fy, fx = np.fft.fftfreq(108, 1)[:, None], np.fft.fftfreq(117, 1.5)
    response = np.exp(2j * np.pi * 70 * (np.sqrt(0.532**-2 - fy**2 - fx**2) - 1 / 0.532))
    wave = np.fft.ifft2(np.fft.fft2(np.pad(X, 30)) * response)[30:-30, 30:-30]
    optics = {"wavelength": 0.532, "pixel": (1, 1.5)}
    H = sg.Propagation(X.shape, **optics, distance=70, margin=30)
    np.testing.assert_allclose(H @ np.pad(X, 30), wave, atol=1e-10)
    result = sg.hologram(np.random.default_rng(0).poisson(5000 * abs(1 + wave) ** 2), **optics)
    assert result.fitted["distance"] == pytest.approx(70, rel=0.03)
    assert miss(result.x) < 0.2 and result.settings["pixel"] == [1, 1.5]
    with pytest.raises(ValueError, match="pixel must be one size"):
        sg.Propagation(8, **optics, distance=5)


def test_empty_frames_are_averaged_less_the_dark_level_and_their_masks(place):
    empty = np.ma.array([0.5 * DIRT + 100, 1.5 * DIRT + 100, 0 * DIRT], mask=False)
    empty[2], empty[:, 3, 4] = np.ma.masked, np.ma.masked
    camera = sg.Detector(dark=100)
    result = sg.hologram(place(FRAME * DIRT + 100), **OPTICS, background=empty, detector=camera)
    assert sg.relative_error(result.x, sg.hologram(FRAME, **OPTICS).x) < 0.02


def test_the_median_of_a_movie_in_memory_and_on_dask():
    result = sg.hologram(MOVIE, **OPTICS, background="median", k=9)
    assert miss(result.x, OBJECTS) < 0.25
    lazy = sg.hologram(da.from_array(MOVIE, (2, 20, 57)), **OPTICS, background="median", k=9)
    np.testing.assert_allclose(lazy.compute().x, result.x, atol=1e-4)


def test_the_median_reads_few_frames_and_does_not_depend_on_memory():
    frames, seen = np.random.default_rng(0).random((1001, 4, 5), np.float32), set()
    frames[:500, 0, 0] = np.nan
    for room in (1000, 10**6):
        found = background.median_of_movie(lambda i: seen.add(i) or frames[i], 1001, (4, 5), room)
        np.testing.assert_array_equal(found, np.nanmedian(frames[::10], axis=0))
    assert len(seen) == 101


@pytest.mark.parametrize(
    "given, cause", [("mean", '"median"'), ("median", "at least 3"), (DIRT.T, "shape")]
)
def test_a_bad_background(given, cause):
    with pytest.raises(ValueError, match=cause):
        sg.hologram(FRAME, **OPTICS, background=given)


@pytest.mark.parametrize("gains", [[[0.15, 1], [0.97, 0.3]], [[0.3, 1], [0.002, 0.3]]])
def test_a_bayer_mosaic(gains):
    frame = np.random.default_rng(0).poisson(FRAME * np.tile(gains, (24, 29))[:, :57])
    result = sg.hologram(frame, **OPTICS)
    assert "Bayer" in result.message and miss(result.x) < 0.2


@pytest.mark.parametrize(
    "cell", ["RG GB", "RRGG RRGG GGBB GGBB", "GGRGGB GGBGGR BRGRBG GGBGGR GGRGGB RBGBRG"]
)
def test_the_gains_of_larger_mosaics(cell):
    gains = [[{"R": 0.2, "G": 1, "B": 0.4}[colour] for colour in row] for row in cell.split()]
    gains = np.tile(gains, (65, 65))[1:129, :128]
    frame = scenes.cells(0, 128, 8)[0] * gains
    np.testing.assert_allclose(mosaic_gains(frame, frame >= 0), gains, atol=0.03)


def test_ordinary_frames_are_no_mosaic():
    rng = np.random.default_rng(0)
    frames = [FRAME, *MOVIE, scenes.cells(0, 128, 8)[0], FRAME * np.exp(np.arange(57) / 10)]
    frames += [rng.poisson(light, (72, 72)) for light in (0.2, 3, 100) for _ in range(20)]
    assert all(mosaic_gains(1.0 * frame, frame >= 0) is None for frame in frames)


@pytest.mark.parametrize("shape", [(48, 57, 3), (2, 48, 57, 4)])
def test_a_colour_array_is_refused(shape):
    with pytest.raises(ValueError, match="choose a channel"):
        sg.hologram(np.ones(shape), **OPTICS)
    with pytest.raises(ValueError, match="choose a channel"):
        sg.diffraction(np.ones(shape))


@pytest.mark.filterwarnings("ignore::sparta_gpu.RecoveryWarning")
@pytest.mark.parametrize("k", [None, 27])
def test_a_subtracted_background_leaves_the_scale_unknown(k):
    assert "scale of x is unknown" in sg.hologram(FRAME - 5000, **OPTICS, k=k, max_iter=2).message
    coarse = np.round(FRAME / 1000) - 5  # mostly exact zeros
    assert "scale of x is unknown" in sg.hologram(coarse, **OPTICS, k=k, max_iter=2).message


def test_counts_as_floats_with_gaps_and_a_beam_stop():
    counts, valid, x = patterns.cluster(1, (48, 48))
    pattern = np.fft.fftshift(1.0 * counts * valid)
    pattern[10:12] = -1
    result = sg.diffraction(pattern, signal="nonnegative")
    assert patterns.error(result.x, x) < 0.05
    assert all(word in result.message for word in ("counts", "gaps", "beam stop"))


def test_the_centre_is_found_behind_an_unmarked_beam_stop():
    x = np.pad(np.random.default_rng(0).uniform(50, 100, (11, 12)), [(0, 37), (0, 36)])
    pattern = np.fft.fftshift(np.round(abs(np.fft.fft2(x, norm="ortho")) ** 2))
    pattern[np.hypot(*(np.indices(x.shape) - 24)) < 2.5] = 0
    assert find_centre(np.roll(pattern, (3, -4), (0, 1)), x >= 0).place == (27, 20)


@pytest.mark.filterwarnings("ignore::sparta_gpu.RecoveryWarning")
def test_a_beam_stop_that_leaks_is_named():
    counts, valid, _ = patterns.cluster(1, (48, 48))
    assert "`valid`" in sg.diffraction(np.where(valid, counts, 2), max_iter=1).message
    assert "Note" not in sg.diffraction(np.where(valid, counts, 2), valid=valid, max_iter=1).message
