"""Two peers for scanning ptychography, on the CPU: pty-chi's LSQML, and CDTools in the near field.

Each is a generator of (solver seconds so far, predicted intensities). The seconds are wall time,
with the set-up but without imports, reading files or predicting. Only frames with held-out readings
are predicted; the others are zero. Both peers fit the remaining readings of those frames.
"""

import importlib.util
import sys
import time
import types
from collections.abc import Iterator, Sequence
from os import PathLike

import numpy as np

Progress = Iterator[tuple[float, np.ndarray]]
Stages = Sequence[tuple[int, float, int]]  # epochs, learning rate, batch size

EXAMPLE: Stages = ((100, 0.04, 10), (50, 0.005, 50))  # the schedule of CDTools' near-field example
SHORT: Stages = ((30, 0.04, 10), (10, 0.005, 10), (10, 0.005, 50))  # nearly as good, and sooner


def _import_ptychi() -> None:
    """Let pty-chi load without torchvision, which it needs only to blur a random start."""
    if importlib.util.find_spec("torchvision"):
        return
    blank = types.ModuleType("torchvision.transforms")
    blank.GaussianBlur = None
    sys.modules[blank.__name__] = blank
    try:
        importlib.import_module("ptychi.utils")
    finally:
        del sys.modules[blank.__name__]


def ptychi_lsqml(
    frames: np.ndarray,
    positions: np.ndarray,
    probe: np.ndarray,
    held: np.ndarray,
    *,
    modes: int = 3,
    batch: int = 8,
    batching: str = "random",
    momentum: float = 0.0,
    move: bool = False,
    epochs: int = 20,
    every: int = 2,
) -> Progress:
    """pty-chi's LSQML in the far field, from a flat object and the given probe.

    `frames` and `held` are (J, H, W) with zero frequency first, `positions` are (row, column) in
    object pixels, and `probe` is one centred mode. `move` fits the positions too. The first epoch
    only scales the probe.

    The defaults were chosen on the Siemens star, by its held-out misfit, from 1 to 3 modes and
    batches of 2 to 32. Compact batches were slower; momentum and moving gained next to nothing.
    """
    _import_ptychi()
    import torch
    import torch._dynamo  # or the first optimiser imports it, on the clock
    from ptychi import api, utils
    from ptychi.api.task import PtychographyTask

    start, shape = time.perf_counter(), frames.shape[1:]
    options = api.LSQMLOptions()
    options.data_options.fft_shift = False
    solver = options.reconstructor_options
    solver.default_device, solver.random_seed = api.Devices.CPU, 0
    solver.num_epochs, solver.batch_size = epochs, batch
    solver.batching_mode = api.BatchingModes(batching)
    solver.momentum_acceleration_gain = momentum
    options.probe_position_options.optimizable = move
    # Its mask is one for all frames, but its threshold is not: only held-out readings are zero.
    solver.exclude_measured_pixels_below = 0.0
    readings = np.where(held, 0, np.maximum(frames, 1e-12)).astype(np.float32)

    probes = torch.zeros((1, modes, *shape), dtype=torch.complex64, device="cpu")
    probes[0, 0] = torch.from_numpy(probe.reshape(shape))
    if modes > 1:
        probes = utils.orthogonalize_initial_probe(probes)
    centred = positions - (positions.min(0) + positions.max(0)) / 2
    size = utils.get_suggested_object_size(centred, shape, extra=16)
    task = PtychographyTask(
        options,
        diffraction_data=readings,
        object_data=torch.ones((1, *size), dtype=torch.complex64),
        probe_data=probes,
        probe_position_y_px=centred[:, 0],
        probe_position_x_px=centred[:, 1],
    )
    task.reconstructor.pbar.close()

    wanted, seconds = np.flatnonzero(held.any((1, 2))), 0.0
    for done in range(0, epochs, every):
        task.run(min(every, epochs - done))
        seconds += time.perf_counter() - start
        predicted = np.zeros(frames.shape, np.float32)
        with torch.no_grad():
            predicted[wanted] = task.reconstructor.forward_model(torch.from_numpy(wanted)).numpy()
        yield seconds, predicted
        start = time.perf_counter()


def cdtools_near_field(
    path: str | PathLike[str],
    focus: float,
    held: np.ndarray,
    *,
    modes: int = 1,
    loss: str = "poisson_nll",
    stages: Stages = EXAMPLE,
    every: int = 5,
) -> Progress:
    """CDTools' Adam on the CXI file of a cone beam whose focus is `focus` metres before the sample.

    It fits the object, probe, positions, exposures and background. The defaults are those of its
    example, but for a narrower margin round the object, which saves time.
    """
    import cdtools
    import torch
    import torch._dynamo  # or the first optimiser imports it, on the clock

    scan = cdtools.datasets.Ptycho2DDataset.from_cxi(str(path))
    start, hidden = time.perf_counter(), torch.from_numpy(held)
    torch.manual_seed(0)
    # The first probe comes from the mean frame, so the gaps hold the mean of the other readings.
    known = scan.patterns.float().masked_fill(hidden, torch.nan)
    scan.patterns = torch.where(hidden, known.nanmean(0), known)
    model = cdtools.models.FancyPtycho.from_dataset(
        scan, near_field=True, propagation_distance=focus, n_modes=modes, loss=loss, obj_padding=16
    )
    # The model has one mask for all frames, but its loss takes any: NaN marks what to leave out.
    scan.patterns, plain = known, model.loss

    def masked_loss(read: torch.Tensor, fit: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
        return plain(read, fit, mask=mask & ~read.isnan())

    model.loss, model.loss_normalizer = masked_loss, None
    solver = cdtools.reconstructors.AdamReconstructor(model, scan)

    wanted, seconds = np.flatnonzero(held.any((1, 2))), 0.0
    for epochs, rate, batch in stages:
        run = solver.optimize(epochs, lr=rate, batch_size=batch, thread=False)
        for done, _ in enumerate(run, 1):
            if done % every and done < epochs:
                continue
            seconds += time.perf_counter() - start
            predicted, index = np.zeros(held.shape, np.float32), torch.from_numpy(wanted)
            with torch.no_grad():
                predicted[wanted] = model(index, scan.translations[index]).numpy()
            yield seconds, predicted
            start = time.perf_counter()
