"""Holograms and soft priors, with default settings: `python -m bench.holograms`."""

import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import skimage.data
import skimage.transform

import sparta_gpu as sg
from sparta_gpu.instruments.holography.optics import Optics, margins

from . import harness, imaging, problems, scenes
from . import measured_holograms as measured
from .plain_hologram import plain_hologram
from .speed import fft_pair_time


def beads(arguments):
    result = sg.hologram(scenes.beads(), **scenes.BEADS, device=arguments.device)
    centres, specks = scenes.spots(result.x)
    off = result.fitted["distance"] / scenes.BEADS_DISTANCE - 1
    yield (
        "measured beads, no distance given",
        f"{len(centres)} spots and {specks} specks; distance off by {off:+.1%}; {result.status}",
    )


def sphere(arguments):
    result = sg.hologram(scenes.sphere(), **scenes.SPHERE, device=arguments.device)
    centres, specks = scenes.spots(result.x)
    gap = np.linalg.norm(centres * scenes.SPHERE["pixel"] - scenes.SPHERE_PLACE, axis=1).min()
    off = result.fitted["distance"] / scenes.SPHERE_DISTANCE - 1
    yield (
        "measured sphere, no distance given",
        f"{len(centres)} spot and {specks} specks, {gap:.2f} µm from its owners' place; "
        f"distance off by {off:+.1%}; {result.status}",
    )


def out_of_focus(arguments):
    statuses = [
        sg.hologram(frame, **optics, distance=factor * distance, device=arguments.device).status
        for frame, optics, distance in (
            (scenes.beads(), scenes.BEADS, scenes.BEADS_DISTANCE),
            (scenes.sphere(), scenes.SPHERE, scenes.SPHERE_DISTANCE),
        )
        for factor in (0.5, 2)
    ]
    yield "both, at half and at double the distance", ", ".join(statuses)


def plankton(arguments):
    if arguments.plankton is None:
        yield "measured plankton", "not run: give --plankton FILE"
        return
    frames = list(measured.plankton_frames(arguments.plankton))
    for name, part in (("tuned on", frames[::2]), ("not tuned on", frames[1::2])):
        runs = [measured.plankton(*pair, device=arguments.device) for pair in part]
        off, claimed, doubted = map(np.array, zip(*runs, strict=True))
        yield (
            f"measured plankton, the {len(part)} frames {name}",
            f"focus within 5% in {np.sum(off < 0.05)} and 10% in {np.sum(off < 0.1)}; "
            f"{claimed.sum()} successes, {np.sum(claimed & (off > 0.2))} of them over 20% off; "
            f"the owners' distance is doubted in {doubted.sum()}",
        )


def laboratories(arguments):
    result, match = measured.target(device=arguments.device)
    off = result.fitted["distance"] / measured.TARGET_DISTANCE - 1
    yield (
        "measured resolution target, no distance given",
        f"distance off by {off:+.1%}; correlation {match:.2f} with a photograph; {result.status}",
    )
    result, found, count = measured.droplets(device=arguments.device)
    plane = sg.hologram(measured.droplet_frames()[0], **measured.DROPLETS, device=arguments.device)
    yield (
        "measured droplets, two cameras, 26 planes",
        f"{found} of the owners' {count} spots; {result.status}. As one plane: {plane.status}",
    )
    result, step = measured.hela(device=arguments.device)
    yield "measured HeLa cells, in focus and defocused", f"{step:.2f} rad; {result.status}"
    result, error = measured.beam(device=arguments.device)
    yield "measured beam, near and far", f"far amplitudes within {error:.3f}; {result.status}"


def clear(arguments):
    for name, shape in {
        "flat discs": {"domes": False},
        "domes within the frame": {"within": True},
        "domes that its borders cut": {},
    }.items():
        errors = []
        for seed in range(arguments.seed, arguments.seed + arguments.trials):
            frames, phase = scenes.clear_cells(seed, **shape)
            x = sg.hologram(frames, **scenes.CLEAR, device=arguments.device).x
            errors.append(scenes.phase_error(x, phase))
        yield (
            f"simulated clear cells, two distances: {name}",
            f"median phase error {np.median(errors):.1%}, at worst {max(errors):.1%}",
        )


def cells(arguments):
    errors, optics = [], scenes.CELLS | {"distance": scenes.CELLS_DISTANCE}
    for seed in range(arguments.seed, arguments.seed + arguments.trials):
        frame, x = scenes.cells(seed)
        ours = sg.hologram(frame, **optics, device=arguments.device).x
        both = ours, plain_hologram(frame, **optics)
        errors.append([np.linalg.norm(estimate - x) / np.linalg.norm(x) for estimate in both])
    ours, plain = np.median(errors, axis=0)
    yield "simulated cells, 256²", f"median error {ours:.2f}; the baseline's is {plain:.2f}"


def discs(arguments):
    runs = []
    for seed in range(arguments.seed, arguments.seed + 10 * arguments.trials):
        frame, distance, _ = scenes.discs(seed)
        result = sg.hologram(frame, **scenes.DISCS, device=arguments.device)
        runs.append((abs(result.fitted["distance"] / distance - 1), result.success))
    off, claimed = map(np.array, zip(*runs, strict=True))
    yield (
        f"{len(runs)} frames of simulated discs, no distance given",
        f"focus within 1% in {np.sum(off < 0.01)} and 3% in {np.sum(off < 0.03)}; "
        f"{claimed.sum()} successes, {np.sum(claimed & (off > 0.2))} of them over 20% off",
    )


def particles(arguments):
    rates = []
    for seed in range(arguments.seed, arguments.seed + arguments.trials):
        frame, places = scenes.particles(seed)
        result = sg.hologram(frame, **scenes.PARTICLES, device=arguments.device)
        rates.append(scenes.located(result.x, places))
    found, false = np.mean(rates, axis=0)
    yield (
        "50 simulated particles in 8 planes, 256², one frame",
        f"{found:.1%} in the right plane, within a pixel; {false:.1%} false",
    )


def dandelions(arguments):
    name = "measured dandelion seeds, 12 planes from 10 to 65 mm"
    if arguments.dandelions is None:
        yield name, "not run: give --dandelions FILE"
        return
    depths = np.linspace(10, 65, 12)
    frame, optics = sg.read(arguments.dandelions), {"wavelength": 632.8e-6, "pixel": 10.4e-3}
    x = sg.hologram(frame, **optics, depths=depths, device=arguments.device).x
    energy = np.sum(np.abs(x) ** 2, axis=(1, 2))
    planes = np.sort(np.argsort(energy)[-2:])
    yield (
        name,
        "the planes at {:.0f} and {:.0f} mm ".format(*depths[planes])
        + f"hold {energy[planes].sum() / energy.sum():.0%} of the energy",
    )


def diffuser_errors(count=70, **settings):
    """Calibrate on 280 frames, and invert up to 70 others."""
    inputs, frames = scenes.diffuser()
    matrix = harness.quietly(inputs[:280], frames[:280].T, 16, measured="intensity").x
    later = np.s_[280 : 280 + count]
    result = harness.quietly(
        matrix, frames[later], measured="intensity", signal="phase", **settings
    )
    return sg.relative_error(result.x, inputs[later], ndim=1)


def diffuser(arguments):
    errors = diffuser_errors(device=arguments.device)
    yield (
        'measured diffuser, calibrated and inverted with `signal="phase"`',
        f"{np.mean(errors < 0.3):.0%} within 0.3; median error {np.median(errors):.2f}",
    )


def camera_psnrs(seed, device="cpu"):
    """Under total variation and under db4."""
    x = skimage.transform.downscale_local_mean(skimage.data.camera().astype(float), 4)
    _, A, y = imaging.exposure(seed, x)
    counts = problems.with_photon_noise(np.random.default_rng(seed), y, 100)
    estimates = (
        sg.solve(A, counts, measured="intensity", signal="real", device=device, **prior).x
        for prior in ({"prior": sg.TotalVariation()}, {"basis": sg.Wavelet("db4")})
    )
    return [10 * np.log10(255**2 / np.mean((estimate - x) ** 2)) for estimate in estimates]


def camera(arguments):
    runs = [camera_psnrs(arguments.seed + turn, arguments.device) for turn in range(3)]
    yield (
        "`camera` at 128², one coded pattern, 100 photons per pixel",
        "total variation {:.1f} dB, db4 {:.1f} dB".format(*np.median(runs, axis=0)),
    )


def movie(arguments):
    device, (frames, x), runs = harness.Device(arguments.device), scenes.movie(arguments.seed), []
    optics = scenes.CELLS | {"distance": scenes.CELLS_DISTANCE, "device": arguments.device}
    for sequence in (False, True):
        seconds, result = device.seconds(
            lambda s=sequence: sg.hologram(frames, **optics, sequence=s), 3
        )
        runs.append(
            (seconds, result.iterations.sum(), np.linalg.norm(result.x - x) / np.linalg.norm(x))
        )
    (time, steps, _), errors = np.divide(runs[1], runs[0]), [run[2] for run in runs]
    yield (
        "a movie of 8 frames with `sequence=True`, over one without",
        f"{time:.2f} of the time, {steps:.2f} of the iterations; "
        f"error {errors[1]:.3f}, not {errors[0]:.3f}",
    )


def speed(arguments):
    device, frame = harness.Device(arguments.device), scenes.beads()
    optics = scenes.BEADS | {"distance": scenes.BEADS_DISTANCE}
    margin = margins(frame.shape, Optics(**scenes.BEADS), scenes.BEADS_DISTANCE)
    padded = np.ones((1, *np.add(frame.shape, 2 * np.array(margin))), np.complex64)
    for name, distance in (("given", scenes.BEADS_DISTANCE), ("found", None)):
        solve = partial(
            sg.hologram, frame, **scenes.BEADS, distance=distance, device=arguments.device
        )
        solve()
        runs = [(device.seconds(solve, 1)[0], fft_pair_time(device, padded)) for _ in range(7)]
        seconds, pairs = np.median([(ours, ours / pair) for ours, pair in runs], axis=0)
        yield f"the beads, distance {name}", f"{pairs:.0f} FFT pairs ({seconds:.1f} s)"
    solve = partial(sg.hologram, frame, **optics, device=arguments.device)
    plain = device.seconds(lambda: plain_hologram(frame, **optics))[0]
    yield "the baseline, distance given", f"{plain / device.seconds(solve, 3)[0]:.1f}× as long"
    tracemalloc.start()
    solve()
    yield "host memory", f"{tracemalloc.get_traced_memory()[1] / frame.size:.0f} bytes per pixel"
    tracemalloc.stop()


def main():
    parser = harness.options(__doc__, trials=10)
    parser.add_argument("--dandelions", type=Path, metavar="FILE", help="that measured hologram")
    parser.add_argument("--plankton", type=Path, metavar="FILE", help="the archive goldHolo.zip")
    arguments = parser.parse_args()
    with_data = beads, sphere, out_of_focus, laboratories, diffuser, speed
    warnings.simplefilter("ignore", sg.RecoveryWarning)
    harness.heading("case", "result")
    for case in (
        beads,
        sphere,
        out_of_focus,
        plankton,
        laboratories,
        clear,
        cells,
        discs,
        particles,
        dandelions,
        diffuser,
        camera,
        movie,
        speed,
    ):
        if arguments.only not in case.__name__:
            continue
        if case in with_data and not problems.DATA.is_dir():
            harness.row(case.__name__, "not run: set SPARTA_DATA")
            continue
        for cell in case(arguments):
            harness.row(*cell)


if __name__ == "__main__":
    main()
