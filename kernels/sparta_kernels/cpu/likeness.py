"""How alike a matrix's columns are, judged on a few of its rows and in single precision."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..formulas import ONE
from .kinds import is_complex
from .threads import kernel, spread
from .warm_up import with_twin

Array = Any

ROWS = 32  # the most that are looked at
TILE = 256  # columns whose sketches stay in the first cache


class Likeness(NamedTuple):
    """For each column that was asked about."""

    parallel: Array  # the largest cosine with another column
    double: Array  # the other column whose moduli are most like its own
    same: Array  # the cosine between those moduli


@kernel
def _sketch(A: Array, rows: Array, gains: Array, columns: Array, out: Array) -> None:
    count, paired = columns.size, is_complex(A)
    lengths = np.zeros(count, np.float32)
    for r in range(rows.size):
        row, gain, real, imag = A[rows[r]], gains[r], out[0, r], out[1, r]
        for j in range(count):
            entry = row[columns[j]]
            real[j], imag[j] = entry.real * gain, entry.imag * gain
        for j in range(count):
            lengths[j] += real[j] * real[j] + imag[j] * imag[j]
    for j in range(count):
        lengths[j] = ONE / math.sqrt(lengths[j] + np.float32(1e-36))
    for r in range(rows.size):
        real, imag, size = out[0, r], out[1, r], out[2, r]
        for j in range(count):
            a, b = real[j] * lengths[j], imag[j] * lengths[j]
            real[j], imag[j], size[j] = a, b, math.sqrt(a * a + b * b) if paired else abs(a)


def _fused_sketch(A: Array, rows: Array, gains: Array, columns: Array) -> Array:
    out = np.empty((3, len(rows), len(columns)), np.float32)
    _sketch(A, rows, gains, columns.astype(np.uint64), out)
    return out


def plain_sketch(A: Array, rows: Array, gains: Array, columns: Array) -> Array:
    """The real parts, imaginary parts and moduli of diag(gains) A[rows, columns].

    Each column is brought to unit length.
    """
    entries = A[np.ix_(rows, columns)] * gains[:, None]
    entries = entries / np.sqrt(np.sum(np.abs(entries) ** 2, axis=0) + 1e-36)
    return np.array([entries.real, entries.imag, np.abs(entries)], np.float32)


sketch = with_twin(_fused_sketch, plain_sketch)


@kernel
def _add_overlaps(own: Array, sign: float, tile: Array, sums: Array) -> None:
    for r in range(0, ROWS, 4):
        s, t, u, v = sign * own[r], sign * own[r + 1], sign * own[r + 2], sign * own[r + 3]
        a, b, c, d = tile[r], tile[r + 1], tile[r + 2], tile[r + 3]
        for j in range(sums.size):
            sums[j] += (s * a[j] + t * b[j]) + (u * c[j] + v * d[j])


@kernel
def _compare(
    first: int, last: int, A: Array, rows: Array, gains: Array, places: Array, best: Array
) -> None:
    """A task is a share of the columns. `best` has its three findings for each of `places`."""
    own, tile = np.zeros((3, ROWS, places.size), np.float32), np.zeros((3, ROWS, TILE), np.float32)
    columns, sums = np.empty(TILE, np.uint64), np.zeros((3, TILE), np.float32)
    along, across, alike = sums[0], sums[1], sums[2]
    _sketch(A, rows, gains, places, own)
    for task in range(first, last):
        begin, end = A.shape[1] * task // len(best), A.shape[1] * (task + 1) // len(best)
        for start in range(begin, end, TILE):
            count = min(TILE, end - start)
            for j in range(count):
                columns[j] = start + j
            _sketch(A, rows, gains, columns[:count], tile)
            for c in range(places.size):
                sums.fill(0)
                _add_overlaps(own[0, :, c], ONE, tile[0], along)
                _add_overlaps(own[2, :, c], ONE, tile[2], alike)
                if is_complex(A):
                    _add_overlaps(own[1, :, c], ONE, tile[1], along)
                    _add_overlaps(own[0, :, c], ONE, tile[1], across)
                    _add_overlaps(own[1, :, c], -ONE, tile[0], across)
                parallel, double, same = best[task, 0, c], best[task, 1, c], best[task, 2, c]
                for j in range(count):
                    power = along[j] * along[j] + across[j] * across[j]
                    if (power > parallel or alike[j] > same) and columns[j] != places[c]:
                        parallel = max(parallel, power)
                        if alike[j] > same:
                            double, same = start + j, alike[j]
                best[task, 0, c], best[task, 1, c], best[task, 2, c] = parallel, double, same


def _fused_likeness(A: Array, rows: Array, gains: Array, places: Array) -> Likeness:
    work = (len(places) + 16) * ROWS * A.shape[1]
    best = np.zeros((min(-(-A.shape[1] // (4 * TILE)), 16), 3, len(places)))
    spread(_compare, len(best), work, A, rows, gains, places.astype(np.uint64), best)
    parallel, double, same = best[0]
    for other in best[1:]:
        double = np.where(other[2] > same, other[1], double)
        parallel, same = np.maximum(parallel, other[0]), np.maximum(same, other[2])
    return Likeness(np.sqrt(parallel), double.astype(int), same)


def plain_likeness(A: Array, rows: Array, gains: Array, places: Array) -> Likeness:
    """The sketches of the columns at `places`, against those of all others."""
    real, imaginary, moduli = plain_sketch(A, rows, gains, np.arange(A.shape[1]))
    entries, found = real + 1j * imaginary if A.dtype.kind == "c" else real, []
    for some in np.split(places, range(ROWS, len(places), ROWS)):
        cosines, alike = np.abs(entries[:, some].conj().T @ entries), moduli[:, some].T @ moduli
        cosines[np.arange(len(some)), some] = alike[np.arange(len(some)), some] = 0
        found.append((cosines.max(axis=1), alike.argmax(axis=1), alike.max(axis=1)))
    return Likeness(*map(np.concatenate, zip(*found, strict=True)))


likeness = with_twin(_fused_likeness, plain_likeness)


@kernel
def _extremes(
    first: int,
    last: int,
    A: Array,
    which: Array,
    rows: Array,
    gains: Array,
    marks: Array,
    brightest: Array,
    out: Array,
) -> None:
    for signal in range(first, last):
        marks[signal, brightest[signal]] = True
        own, places = A[which[signal]], marks[signal].nonzero()[0].astype(np.uint64)
        best, parts = (
            np.zeros((1, 3, places.size)),
            np.zeros((3, rows.size, places.size), np.float32),
        )
        _compare(0, 1, own, rows, gains[signal], places, best)
        _sketch(own, rows, gains[signal], places, parts)
        parallel = same = 0.0
        tie, width, lead = np.inf, np.inf, np.count_nonzero(marks[signal, : brightest[signal]])
        for c in range(places.size):
            overlap = total = 0.0
            for r in range(rows.size):
                overlap += parts[2, r, lead] * parts[2, r, c]
                total += parts[2, r, c]
            parallel, same = max(parallel, best[0, 0, c]), max(same, best[0, 2, c])
            tie, width = min(tie, overlap), min(width, total * total / rows.size)
        out[0, signal], out[1, signal] = math.sqrt(parallel), same
        out[2, signal], out[3, signal] = tie, width


def _fused_extremes(
    A: Array, which: Array, rows: Array, gains: Array, marks: Array, brightest: Array
) -> Array:
    out, work = np.empty((4, len(which))), (np.count_nonzero(marks) + 16 * len(which)) * ROWS
    given = A, which, rows, np.ascontiguousarray(gains), marks.copy(), brightest, out
    spread(_extremes, len(which), work * A.shape[2], *given)
    return out


def plain_extremes(
    A: Array, which: Array, rows: Array, gains: Array, marks: Array, brightest: Array
) -> Array:
    """For signals with a matrix each, `A[which]`, and over their marked and brightest columns.

    The rows of the result are the largest `parallel` and `same` of `Likeness`, the least cosine of
    the moduli with those of the brightest column, and the least mean(|a|)² / mean(|a|²).
    """
    out = np.empty((4, len(which)))
    for signal, matrix in enumerate(which):
        places = np.append(brightest[signal], np.flatnonzero(marks[signal]))
        given = A[matrix], rows, gains[signal], places
        (parallel, _, same), moduli = plain_likeness(*given), plain_sketch(*given)[2]
        tie, width = moduli[:, 0] @ moduli, moduli.sum(axis=0) ** 2 / len(rows)
        out[:, signal] = parallel.max(), same.max(), tie.min(), width.min()
    return out


extremes = with_twin(_fused_extremes, plain_extremes)
