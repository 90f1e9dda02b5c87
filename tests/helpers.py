import contextlib
import os
import subprocess
import sys
import textwrap
from pathlib import Path
from unittest import mock

import numpy as np

import sparta_gpu as sg
from bench.harness import quietly as quietly
from bench.problems import gaussian, quarter_masks, sparse_signal
from sparta_gpu.arrays.backend import HOST
from sparta_gpu.files.checkpoint import Checkpoint
from sparta_gpu.runtime.chunk import prepare
from sparta_gpu.runtime.frames import check_frames
from sparta_gpu.runtime.request import check_request

ROOT = Path(__file__).parents[1]
METHODS = ("auto", "sparta", "taf", "thresholded_wf", "sparse_altmin")
BEADS = [(122, 197), (228, 275), (228, 331), (259, 231), (280, 210), (301, 283), (385, 263)]


def error(result, x):
    return sg.relative_error(result.x, x)


def single(x):
    return x.astype(np.complex64 if np.iscomplexobj(x) else np.float32)


def batch_problem(count, m=120, n=80, k=3, seed=0):
    rng = np.random.default_rng(seed)
    A = gaussian(rng, (m, n))
    X = np.array([sparse_signal(rng, n, k) for _ in range(count)])
    return A, X, np.abs(X @ A.T)


def image_problem(seed, shape, patterns, k, kind, **options):
    rng = np.random.default_rng(seed)
    masks, x = quarter_masks(rng, patterns, shape), sparse_signal(rng, shape, k, kind)
    A = sg.CodedDiffraction(masks, **options)
    return A, x, np.abs(A @ x)


def dots(distances, shape=(48, 57), seed=0):
    """Frames of a few absorbing squares, one for each distance, and their x."""
    x = np.zeros(shape)
    x[10:13, 12:15] = x[30:33, 40:43] = x[20:23, 25:28] = -0.7
    H = sg.Propagation(shape, wavelength=0.532, pixel=1, distance=distances, margin=30)
    return np.random.default_rng(seed).poisson(5000 * abs(1 + H @ np.pad(x, 30)) ** 2), x


def moving_dots(count=7, shape=(48, 57)):
    """A movie of one moving square under dirty, flickering light; its x; and that light."""
    rng, x = np.random.default_rng(0), np.zeros((count, *shape))
    for i in range(count):
        x[i, 6 + 5 * i : 9 + 5 * i, 8 + 17 * i % 40 : 11 + 17 * i % 40] = -0.7
    H = sg.Propagation(shape, wavelength=0.532, pixel=1, distance=40)
    dirt, power = rng.uniform(0.5, 1.5, shape), rng.uniform(4000, 6000, (count, 1, 1))
    return rng.poisson(power * dirt * abs(1 + H @ x) ** 2), x, dirt


def problem_for(A, y, **settings):
    """The problem that the solvers are given for `sg.solve(A, y, **settings)`."""
    request = check_request(sg.as_operator(A), y.dtype, **settings)
    return prepare(request, HOST, check_frames(request, y, None, None, None)[0])[0]


def run_python(code, timeout=280, **environment):
    """Run code in a new process; returns what it printed."""
    folders = environment.pop("PYTHONPATH", ""), str(ROOT / "tests"), os.environ.get("PYTHONPATH")
    path = os.pathsep.join(filter(None, folders))
    # Last on the path, the checkout supplies `bench` without hiding an installed package.
    preamble = f"import sys; sys.path.append({str(ROOT)!r})\n"
    done = subprocess.run(
        [sys.executable, "-P", "-c", preamble + textwrap.dedent(code)],
        env=os.environ | {"PYTHONPATH": path} | environment,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def bead_distances(image):
    """How far each listed bead is from the nearest strong peak of the blurred magnitude."""
    from scipy import ndimage

    blurred = ndimage.gaussian_filter(np.abs(image).astype(float), 6)
    peaks = np.argwhere(
        (blurred == ndimage.maximum_filter(blurred, 21)) & (blurred > blurred.max() / 2)
    )
    assert len(peaks) <= 12
    return [np.linalg.norm(peaks - bead, axis=1).min() for bead in BEADS]


@contextlib.contextmanager
def interrupted_after(passes):
    """Saves a series' state after every pass, and presses Ctrl-C after so many."""
    save, saved = Checkpoint.save_state, []

    def interrupted(checkpoint, arrays):
        save(checkpoint, arrays)
        saved.append(arrays)
        if len(saved) == passes:
            raise KeyboardInterrupt

    with mock.patch.multiple(Checkpoint, is_due=lambda _: True, save_state=interrupted):
        yield
