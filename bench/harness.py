"""What the benchmark commands share: options, timing, parallel trials and tables."""

import argparse
import multiprocessing
import os
import platform
import time
import tracemalloc
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
import threadpoolctl

import sparta_gpu as sg
from sparta_gpu.arrays.backend import HOST, select
from sparta_kernels.cpu.threads import thread_count

SOLVED = 1e-5  # relative error that counts as a success
SETTLE = 0.15  # seconds for the previous contender's threads to stop spinning


def quiet():
    return warnings.catch_warnings(action="ignore", category=sg.RecoveryWarning)


def quietly(*arguments, **settings):
    """`sg.solve`, for runs that may fail."""
    with quiet():
        return sg.solve(*arguments, **settings)


def options(description, trials=None):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu", help='"cpu" (default), "cuda" or "cuda:N"')
    parser.add_argument("--seed", type=int, default=1_000_000, help="the first seed")
    parser.add_argument("--only", default="", help="run only rows whose name contains this")
    if trials:
        parser.add_argument("--trials", type=int, default=trials)
    return parser


class Device:
    """Places arrays, and times calls with the device's queue drained before and after."""

    def __init__(self, name):
        self.backend = select(name, HOST)
        self.put = self.backend.array

    def wait(self):
        if self.backend is not HOST:
            self.backend.device.synchronize()

    def seconds(self, call, repeats=1):
        """The median time of `call`, and what it last returned."""
        times = []
        time.sleep(SETTLE)
        with self.backend.scope():
            for _ in range(repeats):
                self.wait()
                start = time.perf_counter()
                value = call()
                self.wait()
                times.append(time.perf_counter() - start)
        return float(np.median(times)), value


def peak_bytes(call):
    """The most host memory that `call` held at once, by tracemalloc, which sees Numba's too."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def machine(device):
    processor = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(": ")[2] if names else processor
    blas = {
        f"{pool['internal_api']} {pool['version']} ({pool.get('architecture')})"
        for pool in threadpoolctl.threadpool_info()
        if pool["user_api"] == "blas"
    }
    packages = ", ".join(f"{p} {version(p)}" for p in ("sparta-gpu", "numpy", "scipy", "numba"))
    return (
        f"{processor}, {thread_count()} threads, solving on {device.backend.name}; "
        f"Python {platform.python_version()}, {packages}, {', '.join(sorted(blas))}"
    )


def trial_pool(device):
    """Single-threaded processes for independent trials; one process if they share a GPU."""
    workers = thread_count() if device == "cpu" else 1
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    return multiprocessing.get_context("spawn").Pool(workers)


def heading(*cells):
    row(*cells)
    print("|" + "---|" * len(cells))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
