"""A scan in a CXI file: its frames, its positions and its optics, in metres."""

from typing import Any, NamedTuple

import numpy as np

from .formats import format_of, is_frame_folder
from .hdf5_links import Files
from .reading import open_source, split_spec
from .source import FileError, Source, reading
from .stack import Sliceable

PLANCK_TIMES_C = 1.986445857e-25  # joule metres
ELECTRONVOLT = 1.602176634e-19  # joules
# Bits of a mask that do not make a pixel bad: it has signal, or it lies within the support.
HARMLESS_BITS = 0x1000 | 0x10000
# Looking along the beam, y is up and x is to the left. These are a row's step and a column's.
USUAL_AXES = np.array([[0.0, -1.0], [-1.0, 0.0], [0.0, 0.0]])
DETECTOR, SOURCE = "instrument_1/detector_1/", "instrument_1/source_1/"
FRAMES = "data_1/data", DETECTOR + "data"
TRANSLATIONS = "sample_1/geometry_1/translation", "data_1/translation", DETECTOR + "translation"


class ScanFile(NamedTuple):
    """None stands for what the file does not say."""

    frames: Source
    positions: np.ndarray | None  # (J, 2), of the beam on the sample: along the rows and columns
    wavelength: float | None
    pixel: tuple[float, ...] | None
    distance: float | None
    valid: Any  # (H, W), or one such mask per frame
    dark: np.ndarray | None


class _Mask(Sliceable):
    def __getitem__(self, index: Any) -> np.ndarray:
        return _is_valid(super().__getitem__(index))


def _is_valid(mask: np.ndarray) -> np.ndarray:
    return np.asarray((mask.astype(np.int64) & ~HARMLESS_BITS) == 0)


def read_cxi(spec: str, limit: int | None = None, positions: bool = True) -> ScanFile | None:
    """None if `spec` is no CXI file. `file.cxi:entry_2` names another entry than the first.

    Without `positions`, the file's translations are not read, so they may be faulty.
    """
    path, name = split_spec(spec)
    with reading(path):
        if is_frame_folder(path) or format_of(path) != "hdf5":
            return None
        entry = (name or "entry_1").strip("/")
        with Files() as files:

            def find(*names: str) -> str | None:
                """The first of these that is a dataset of numbers."""
                found = ((n, files.follow(files.root(path), f"{entry}/{n}")) for n in names)
                return next((n for n, at in found if at and _holds_numbers(at.item)), None)

            def source(*names: str) -> Source | None:
                there = find(*names)
                return None if there is None else open_source(f"{path}:{entry}/{there}", limit)

            def array(*names: str) -> Any:
                return None if (one := source(*names)) is None else np.asarray(one.read(limit))

            if (frames := source(*FRAMES)) is None:
                return None
            axes, pixel = _detector_axes(path, array(DETECTOR + "basis_vectors"))
            sizes = [_number(array(f"{DETECTOR}{axis}_pixel_size")) for axis in "yx"]
            corner, mask = array(DETECTOR + "corner_position"), source(DETECTOR + "mask")
            distance = _number(array(DETECTOR + "distance"))
            dark = array(DETECTOR + "data_dark")
            return ScanFile(
                frames,
                _positions(
                    path, array(*TRANSLATIONS) if positions else None, axes, frames.shape[0]
                ),
                _number(array(SOURCE + "wavelength"))
                or _wavelength(_number(array(SOURCE + "energy"))),
                pixel or (None if None in sizes else tuple(sizes)),
                distance or (None if corner is None else _number(np.ravel(corner)[-1:])),
                mask and (_Mask(mask) if len(mask.shape) == 3 else _is_valid(mask.read(limit))),
                dark if dark is None or dark.ndim < 3 else dark.mean(axis=0),
            )


def _holds_numbers(item: Any) -> bool:
    return hasattr(item, "dtype") and item.dtype.kind in "biuf" and bool(item.size)


def _number(values: np.ndarray | None) -> float | None:
    """A positive value, which some files store once for each frame."""
    value = np.nan if values is None else float(np.median(values))
    return value if 0 < value < np.inf else None


def _wavelength(energy: float | None) -> float | None:
    """The format asks for joules, but no photon has a millijoule, so such a value is in eV."""
    if energy is None:
        return None
    return PLANCK_TIMES_C / (energy * ELECTRONVOLT if energy > 1e-3 else energy)


def _detector_axes(path: object, basis: np.ndarray | None) -> tuple[np.ndarray, Any]:
    """Unit vectors along a row's step and a column's, as two columns; and those steps' lengths."""
    if basis is None:
        return USUAL_AXES, None
    basis = basis.T if basis.shape == (2, 3) else basis
    if basis.shape != (3, 2) or not np.all((lengths := np.linalg.norm(basis, axis=0)) > 0):
        raise FileError(
            f"the basis_vectors of {path} are not two vectors in space: {basis.tolist()}"
        )
    is_unit = np.allclose(lengths, 1)  # then they say nothing of the pixel
    return basis / lengths, None if is_unit else tuple(lengths.tolist())


def _positions(path: object, moves: np.ndarray | None, axes: np.ndarray, count: int) -> Any:
    """The file has the sample's translations, and the beam moves over the sample the other way."""
    if moves is None:
        return None
    moves = moves.T if moves.shape[-1:] == (count,) and len(moves) != count else moves
    if moves.shape not in ((count, 2), (count, 3)):
        raise FileError(f"{path} has {count} frames, but its translations have shape {moves.shape}")
    return -moves.astype(float) @ axes[: moves.shape[1]]
