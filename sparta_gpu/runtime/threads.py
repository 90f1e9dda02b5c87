"""Keeping kernels, FFTs and BLAS to one thread each while a task runs on every core."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController

from sparta_kernels.cpu.threads import thread_limit

from ..arrays.shared_setting import SharedSetting


@contextmanager
def _process_limit() -> Iterator[ThreadpoolController]:
    """threadpoolctl lets only the thread that limited OpenBLAS restore it, and the first task and
    the last need not share a thread. So a keeper thread does both."""
    libraries = ThreadpoolController()
    with ThreadPoolExecutor(1) as keeper:
        limit = keeper.submit(libraries.limit, limits=1).result()
        try:
            yield libraries
        finally:
            keeper.submit(limit.restore_original_limits)


_shared = SharedSetting(_process_limit)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    # MKL and OpenMP keep a limit for each thread, so the task sets its own as well.
    with _shared as libraries, libraries.limit(limits=1):
        yield


@contextmanager
def one_thread() -> Iterator[None]:
    with one_blas_thread(), thread_limit(1):
        yield
