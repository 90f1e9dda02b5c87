"""The plan of a reconstruction from a lamp array.

1. `bright_field.py` finds the array's orientation, height and shift, and the pupil's radius.
2. The object starts as the bright-field image. In the first passes, the array is moved until it
   best predicts the quadrants that some frames hide. That also places the dark field's lamps.
3. The solve is completed in the stages of `series/stages.py`.
"""

from dataclasses import replace

import numpy as np

from ... import tuning
from ...arrays.backend import Array, to_host
from ...problem.detector.outliers import quantile
from ...problem.frame_set import NO_ZONE, FrameSet
from ...solvers.loop import FINISHED, Run
from ..series.stages import ALWAYS, Stage
from .directions import moved
from .fit import LampFit

ZONES = 4
MOVES = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])  # of the pupil, that are tried


def hide_quadrants(
    frames: FrameSet, shape: tuple[int, ...], grid: tuple[int, ...], sines: np.ndarray, seed: int
) -> FrameSet:
    """In frames that are spread evenly over the angles."""
    rng, (every, most) = np.random.default_rng(seed), tuning.Lamps.hidden
    every, order = max(every, len(sines) // most), np.argsort(np.linalg.norm(sines, axis=1))
    chosen = order[rng.integers(every) :: every]
    hidden = np.full(len(sines), NO_ZONE)
    hidden[chosen] = rng.permutation(len(chosen)) % ZONES
    down, across = (np.arange(wide) >= n // 2 for n, wide in zip(shape, grid, strict=True))
    zones = frames.backend.array((2 * down[:, None] + across).ravel())
    return replace(frames, zones=zones, hidden=hidden)


def begin(blank: LampFit, waves: np.ndarray, run: Run) -> Stage:
    """The first stage of the solve, once the array has come to rest.

    `waves` are the first Zernike coefficients of the pupil, as far as they are known.
    """
    limits, fit = tuning.Lamps, _first_guess(blank.with_aberrations(waves))
    fit, reason = fit.descend(run, 1, 1, ALWAYS)
    fit = fit.with_steps(calibrates=True)
    for rounds in range(1, limits.rounds[1] + 1):
        if reason in FINISHED:
            fit, reason = fit.descend(run, 1, limits.round_passes, ALWAYS)
        sines = _better_sines(fit) if reason in FINISHED else None
        if sines is not None:
            fit = fit.with_sines(sines)
        elif rounds >= limits.rounds[0]:
            break
    return Stage(fit, began=fit.state.passes)


def _first_guess(fit: LampFit) -> LampFit:
    """The mean of the central frames, with no phase; and dark levels from the darkest readings."""
    data, A, backend = fit.data, fit.operator, fit.data.backend
    xp, frames, dark_field = backend.xp, data.frames, fit.angles > tuning.Lamps.edge[1]
    parts = np.split(np.arange(len(frames)), range(fit.batch, len(frames), fit.batch))
    lows = [quantile(backend, frames.amplitudes(some), tuning.Lamps.darkest) for some in parts]
    darks = np.maximum(to_host(xp.concat(lows))[:, 0], 0) ** 2
    darks[~dark_field] = np.quantile(darks[dark_field], 0.25) if dark_field.any() else 0

    light = seen = 0
    for j in data.bright[: tuning.Lamps.central].tolist():
        psi = frames.amplitudes(np.array([j]))
        light = light + xp.where(
            psi >= 0, (psi**2 - darks[j].item()) / data.exposures[j].item(), 0.0
        )
        seen = seen + xp.astype(psi >= 0, psi.dtype)
    usual = xp.sum(light) / xp.sum(seen)
    image = xp.sqrt(xp.maximum((light + 1e-3 * usual) / (seen + 1e-3), 0.0))
    low = A.spectrum(backend.array(xp.reshape(image, data.grid), np.complex64))
    corner = tuple(wide // 2 - n // 2 for wide, n in zip(A.in_shape, data.grid, strict=True))
    x = A.object_of(backend.kernels.pad(low, A.in_shape, corner))
    z = fit.problem.model.from_signal(x[None, ...])
    return fit.with_state(z=z, darks=backend.array(darks, np.float32)).restarted()


def _better_sines(fit: LampFit) -> np.ndarray | None:
    """After a Newton step on the array's height, turn and shift. None if the step is negligible.

    Each frame that hides a quadrant says in which direction its pupil should move. The frames at
    the edge of the bright field are left out: a small move changes them altogether.
    """
    data, limits, bins = fit.data, tuning.Lamps, fit.data.lens.bins(fit.data.grid)
    members, (inner, outer) = data.zones.members, limits.edge
    members = members[(fit.angles[members] < inner) | (fit.angles[members] > outer)]
    if len(members) < limits.min_probed:
        return None
    members = members[np.sort(np.argsort(fit.angles[members])[: limits.max_probed])]
    probe = np.maximum(np.rint(limits.probe * fit.na * bins), 1)
    here, *others = _mismatches(fit, members, probe * MOVES)
    ahead, behind = (np.log(others[i : i + 2]).T - np.log(here)[:, None] for i in (0, 2))
    curvature = np.mean(ahead + behind, axis=1, keepdims=True)
    if not (usual := np.quantile(curvature, 0.75)) > 0:
        return None
    weights = np.sqrt(np.clip(curvature, 0, usual))
    wanted = (ahead - behind) / 2 / np.maximum(curvature, usual / 2) * probe / bins
    sines, small = fit.sines[members], 1e-4
    columns = np.stack([(moved(sines, small * one) - sines) / small for one in np.eye(4)], axis=-1)
    design, wanted = (weights[..., None] * columns).reshape(-1, 4), (weights * wanted).ravel()
    motion = np.linalg.lstsq(design, wanted)[0]
    noise = np.mean((wanted - design @ motion) ** 2)
    reach = np.abs((columns @ motion) * bins / probe).max()
    if not (
        np.sum((design @ motion) ** 2) > tuning.Distortion.chi_square * noise
        and reach > limits.min_move
    ):
        return None
    return moved(fit.sines, motion * min(tuning.Distortion.relaxation, limits.max_move / reach))


def _mismatches(fit: LampFit, members: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Shape (moves, members): 1 - the correlation of the hidden amplitudes with the predicted ones.

    A correlation ignores the lamp's brightness, which has been fitted to suit its present place.
    """
    A, frames, model, xp = fit.operator, fit.data.frames, fit.model, fit.data.backend.xp
    models = [model._replace(operator=A._with_parameters(shifts=A.shifts + move)) for move in moves]
    tables = []
    for some in np.split(members, range(fit.batch, len(members), fit.batch)):
        psi = frames.true_amplitudes(some)
        used = xp.astype(frames.is_hidden(some) & (psi >= 0), psi.dtype)
        guesses = (xp.sqrt(next(one.predict(some, len(some)))[1]) for one in models)
        read = _standardised(fit, psi, used)
        tables.append(xp.stack([xp.vecdot(_standardised(fit, g, used), read) for g in guesses]))
    return np.maximum(1 - to_host(xp.concat(tables, axis=1)).astype(float), 1e-6)


def _standardised(fit: LampFit, values: Array, used: Array) -> Array:
    xp = fit.data.backend.xp
    mean = xp.vecdot(values, used) / (xp.sum(used, axis=1) + 1e-30)
    values = (values - mean[:, None]) * used
    return values / xp.sqrt(xp.vecdot(values, values) + 1e-30)[:, None]
