"""A long scan and a wide field under lamps, in one piece and in tiles, by the command line.

`python -m bench.tiled_series` takes about half an hour, and 3 GB for its simulations.
"""

import tempfile
import time
import tracemalloc
from collections import Counter
from contextlib import chdir, redirect_stdout
from io import StringIO
from unittest import mock

import distributed
import numpy as np

import sparta_gpu as sg
from sparta_gpu import cli
from sparta_gpu.instruments.ptychography import tiling
from sparta_gpu.instruments.ptychography.instrument import Ptychography

from . import harness, lamp_scenes, scan_scenes

MB = 10**6


def scan(seed):
    """The command, and the error of its result."""
    truth = scan_scenes.simulate(seed, size=128, across=142, error=0.5)
    np.save("frames.npy", truth.frames.astype(np.uint16))
    np.save("positions.npy", truth.reported)
    truth = truth._replace(frames=None)
    line = "ptychography frames.npy --positions positions.npy"
    return line, lambda found: scan_scenes.object_error(found.x, found.fitted["positions"], truth)


def lamps(seed):
    truth = lamp_scenes.simulate(seed, size=512)
    np.save("frames.npy", truth.frames.astype(np.uint16))
    line = "fourier-ptychography frames.npy --pitch 4 --height 90"
    line += "".join(f" --{name} {value}" for name, value in lamp_scenes.OPTICS.items())
    return line, lambda found: lamp_scenes.object_error(found.x, truth.x)


CASES = {"20,164 frames of 128²": (scan, 1000 * MB), "81 lamps, 512²": (lamps, 200 * MB)}


def run(line):
    """The result, the peak of this process in bytes, and the seconds."""
    start = time.perf_counter()
    with redirect_stdout(StringIO()):
        peak = harness.peak_bytes(lambda: cli.main([*line.split(), "-o", "x.npz"]))
    return sg.load_result("x.npz"), peak, time.perf_counter() - start


def run_on_two_workers(line):
    """The peak is the largest among the client and the workers."""
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(2, silence_logs=50, **settings) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        client.run(tracemalloc.start)
        result, peak, seconds = run(f"{line} --scheduler {workers.scheduler_address}")
        peaks = [most for _, most in client.run(tracemalloc.get_traced_memory).values()]
    return result, max(peak, *peaks), seconds


def stages_of_scan(line):
    """The seconds that each stage of a tiled scan takes, for the model of a cluster."""
    spent, solve_tiles = Counter(), tiling.solve_tiles

    def timed(stage, function):
        def call(*arguments):
            start = time.perf_counter()
            value = function(*arguments)
            spent[stage] += time.perf_counter() - start
            return value

        return call

    def timed_tiles(task, *others):
        prepare = timed("preparing tiles", task)
        return solve_tiles(lambda i: timed("solving tiles", prepare(i)), *others)

    with (
        mock.patch.object(Ptychography, "open_frames", timed("survey", Ptychography.open_frames)),
        mock.patch.object(tiling, "solve_tiles", timed_tiles),
        redirect_stdout(StringIO()),
    ):
        timed("all", cli.main)([*line.split(), "-o", "x.npz"])
    total = spent.pop("all")
    return dict(spent) | {"the probe and the joining": total - spent.total()}


def main():
    options = harness.options(__doc__).parse_args()
    harness.heading("case", "solved", "tiles", "status", "error", "peak MB", "seconds")
    for name, (make, limit) in CASES.items():
        if options.only not in name:
            continue
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            line, error = make(options.seed)
            for how, solve, more in (
                ("in one piece", run, ""),
                (f"in turn, in {limit // MB} MB", run, f" --max-memory {limit}"),
                ("the same on two workers", run_on_two_workers, f" --max-memory {limit}"),
            ):
                result, peak, seconds = solve(line + more)
                tiles = result.message.partition("solved in ")[2].partition(" ")[0] or 1
                figures = f"{error(result):.4f}", round(peak / MB), f"{seconds:.0f}"
                harness.row(name, how, tiles, result.status, *figures)
            if make is scan:
                for stage, seconds in stages_of_scan(f"{line} --max-memory {limit}").items():
                    harness.row(name, f"in turn: {stage}", *[""] * 4, f"{seconds:.1f}")


if __name__ == "__main__":
    main()
