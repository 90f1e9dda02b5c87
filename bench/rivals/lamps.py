"""A peer for Fourier ptychography, on the CPU: PtyLab's mqNewton.

It is a generator of (solver seconds so far, predicted intensities). The seconds are wall time, with
the set-up but without imports, reading files or predicting. Only frames with held-out readings are
predicted; the others are zero. The peer fits the remaining readings of those frames.
"""

import contextlib
import io
import time
from collections.abc import Iterator

import numpy as np

Progress = Iterator[tuple[float, np.ndarray]]


def _masked_engine(held: np.ndarray) -> type:
    """mqNewton, but it leaves its estimate alone where `held`, and a second run resumes."""
    from PtyLab.Engines import mqNewton

    some = held.any((1, 2))

    class Masked(mqNewton):
        done = 0  # iterations of earlier runs

        def getRMSD(self, frame: int) -> None:
            # The first call after the engine picks up a frame's readings.
            state, self.frame = self.reconstruction, frame
            if some[frame]:
                state.Imeasured = np.where(held[frame], state.Iestimated, state.Imeasured)
            super().getRMSD(frame)

        def adaptiveDenoising(self) -> None:
            if not some[self.frame]:
                super().adaptiveDenoising()
                return
            # The noise level is a mean over the frame, so show it the known readings alone.
            state, known = self.reconstruction, ~held[self.frame]
            read, fit = state.Imeasured, state.Iestimated
            state.Imeasured, state.Iestimated = read[known], fit[known]
            super().adaptiveDenoising()
            read[known] = state.Imeasured
            state.Imeasured, state.Iestimated = read, fit

        def initializeAdaptiveMomentum(self) -> None:
            if not self.done:
                super().initializeAdaptiveMomentum()
                # Its second moments are arrays of one value. Scalars give the same fit sooner.
                self.reconstruction.objectMomentum_v = self.reconstruction.probeMomentum_v = 0.0

        def objectMomentumUpdate(self, loop: int) -> None:
            super().objectMomentumUpdate(self.done + loop)

        def probeMomentumUpdate(self, loop: int) -> None:
            super().probeMomentumUpdate(self.done + loop)

    return Masked


def ptylab_mqnewton(
    frames: np.ndarray,
    sines: np.ndarray,
    held: np.ndarray,
    *,
    wavelength: float,
    pixel: float,
    na: float,
    denoise: bool = False,
    calibrate: bool = False,
    object_step: float = 1.0,
    pupil_step: float = 1.0,
    object_momentum: float = 0.25,
    pupil_momentum: float = 0.25,
    peak: float = 1e5,
    iterations: int = 16,
    every: int = 2,
) -> Progress:
    """PtyLab's mqNewton with NADAM momentum, bright field first, from the mean frame.

    `frames` and `held` are (J, N, N) images, `sines` are each lamp's direction sines (row, column),
    the lit wave being exp(2πi s·r / wavelength), and lengths are in µm. `denoise` is its adaptive
    denoising, and `calibrate` its fit of the array's offset and the pupil's radius. Its steps
    depend on the units of the readings, so the brightest is scaled to `peak`.

    The defaults were chosen on two blood smears, by their held-out misfit, which is least after 6
    to 16 iterations and then rises. The steps are those of its example: a pupil step of 2 or more
    fails, and the others gained on one smear what they lost on the other. Denoising and calibrating
    did worse, and a peak near 1 much worse.
    """
    import PtyLab
    from PtyLab.utils.utils import fft2c

    masked = _masked_engine(held)
    start, size = time.perf_counter(), frames.shape[-1]
    np.random.seed(0)
    wanted = np.flatnonzero(held.any((1, 2)))
    readings = np.where(held, 0, np.maximum(frames, 0)).astype(np.float32)
    # The first object comes from the mean frame, so each gap holds the mean of the rest of its own.
    for j in wanted:
        readings[j][held[j]] = readings[j].sum() / max(1, (~held[j]).sum())
    scale = peak / float(readings.max())

    data = PtyLab.ExperimentalData(operationMode="FPM")
    data.ptychogram, data.wavelength, data.NA = scale * readings, 1e-6 * wavelength, na
    data.dxd, data.magnification, data.zled = 1e-6 * pixel, 1.0, 0.1
    data.encoder = data.zled * sines / np.sqrt(1 - (sines**2).sum(1, keepdims=True))
    data._setData()
    with contextlib.redirect_stdout(io.StringIO()):
        params = PtyLab.Params()
        params.gpuSwitch, params.positionOrder, params.probeBoundary = False, "NA", True
        params.adaptiveDenoisingSwitch = denoise
        state = PtyLab.Reconstruction(data, params)
        if calibrate:
            state.initializeObjectProbe()
            lamps = PtyLab.IlluminationCalibration(state, data)
            lamps.plot, lamps.calibrateRadius, lamps.fit_mode = False, True, "Translation"
            lamps.runCalibration()
            state.reset_positioncorrection()  # or the engine keeps the old positions
            data.entrancePupilDiameter = state.entrancePupilDiameter
        # Every frame updates the momentum of the whole spectrum, so a narrower margin saves time.
        state.No = size + 2 * int(abs(state.positions + size // 2 - state.No // 2).max())
        state.initializeObjectProbe()
    engine = masked(state, data, params, PtyLab.DummyMonitor())
    engine.momentum_method = "NADAM"
    engine.betaObject, engine.betaProbe = object_step, pupil_step
    engine.betaObject_m, engine.betaProbe_m = object_momentum, pupil_momentum

    seconds = 0.0
    for done in range(0, iterations, every):
        engine.done, engine.numIterations = done, min(every, iterations - done)
        with contextlib.redirect_stdout(io.StringIO()):
            engine.reconstruct()
        seconds += time.perf_counter() - start
        predicted = np.zeros(frames.shape, np.float32)
        for j, (row, column) in zip(wanted, state.positions[wanted], strict=True):
            part = state.object[..., row : row + size, column : column + size]
            predicted[j] = abs(fft2c(part * state.probe).squeeze()) ** 2 / scale
        yield seconds, predicted
        start = time.perf_counter()
