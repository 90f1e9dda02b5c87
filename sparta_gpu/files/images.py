"""TIFF stacks and PNG, at their full bit depth."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .source import FileError, Index, Source, in_memory, require_room


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """tifffile logs a broken chain of pages and goes on with fewer; this collects what it logs."""
    logger, heard = logging.getLogger("tifffile"), []

    def hear(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            heard.append(record.getMessage())
        return False

    logger.addFilter(hear)
    try:
        yield heard
    finally:
        logger.removeFilter(hear)


def _grey(path: Path, pixels: np.ndarray) -> np.ndarray:
    """One channel of a grey image that was saved in colour."""
    colours = pixels[..., : 3 if pixels.shape[-1] >= 3 else 1]
    if (colours != colours[..., :1]).any():
        raise FileError(f"{path} is a colour image; save the channel that was measured as grey")
    return colours[..., 0]


def open_tiff(path: Path) -> Source:
    import tifffile

    with _complaints() as heard, tifffile.TiffFile(path) as file:
        series, count, last = file.series, len(file.pages), file.pages[-1]
        end = max(sum(strip) for strip in zip(last.dataoffsets, last.databytecounts, strict=True))
        if heard or end > path.stat().st_size:
            raise FileError(
                f"{path} is truncated or damaged: {(heard or ['its data are cut off'])[0]}"
            )
        series = [part for part in series if not part.keyframe.is_reduced] or series  # no previews
        shape, dtype, page = series[0].shape, series[0].dtype, file.pages[0].shape
        if len(series) > 1:  # frames that were appended one at a time
            if any(part.shape != shape or part.dtype != dtype for part in series):
                raise FileError(f"{path} holds images of different sizes or types")
            shape = (len(series), *shape)
        colour, parts = series[0].axes.endswith("S"), len(series)
        paged = len(shape) > len(page) and count * np.prod(page) == np.prod(shape)

    def fetch(index: Index) -> Any:
        with _complaints(), tifffile.TiffFile(path) as file:
            if paged:
                each, wanted = count // shape[0], range(shape[0])[index[0]]
                file.pages.useframes = parts == 1
                pixels = np.empty((len(wanted) * each, *page), dtype)
                for i in range(len(pixels)):
                    pixels[i] = file.pages[wanted.start * each + i].asarray()
                pixels, index = pixels.reshape(len(wanted), *shape[1:]), (slice(None), *index[1:])
            else:
                pixels = file.asarray()
        return (_grey(path, pixels) if colour else pixels)[index]

    return Source(str(path), tuple(shape[:-1] if colour else shape), np.dtype(dtype), fetch)


def open_png(path: Path, limit: int | None) -> Source:
    from PIL import PngImagePlugin

    with path.open("rb") as file:
        depth, colour_type = file.read(26)[24:]
    if depth == 16 and colour_type != 0:
        raise FileError(f"{path} has 16-bit colour or alpha; save it as 16-bit grey, or as TIFF")
    with PngImagePlugin.PngImageFile(path) as image:
        require_room(path, image.width * image.height * (4 if colour_type else 2), limit)
        pixels = np.asarray(image.convert("RGB") if image.mode == "P" else image)
    return in_memory(str(path), _grey(path, pixels) if pixels.ndim == 3 else pixels)
