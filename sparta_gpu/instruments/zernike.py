"""Zernike's polynomials in Noll's order, with a mean square of 1 over the unit disc.

The angle runs from the columns' axis towards the rows'. An even index has the cosine, and an odd
one the sine. R. J. Noll, "Zernike polynomials and atmospheric turbulence", JOSA 66 (1976).
"""

import math
from itertools import count, islice

import numpy as np

TERMS = 66  # up to the tenth radial order
PISTON_AND_TILTS, DEFOCUS = 3, 3  # how many terms those are, and that term's place
RANKS = "", "secondary ", "tertiary ", "quaternary ", "quinary "
KINDS = "spherical", "coma", "astigmatism", "trefoil", "quadrafoil", "pentafoil"


def orders(terms: int = TERMS) -> list[tuple[int, int]]:
    """The radial and azimuthal order of each term. The latter is negative for a sine."""
    pairs = ((n, m) for n in count() for m in range(n % 2, n + 1, 2) for _ in range(1 + (m > 0)))
    return [(n, -m if j % 2 else m) for j, (n, m) in enumerate(islice(pairs, terms), 1)]


def name_of(index: int) -> str:
    """Of the term at this place in a list of coefficients, such as "Z8 horizontal coma"."""
    n, m = orders(index + 1)[index]
    first = {(0, 0): "piston", (1, 1): "tilt", (2, 0): "defocus"}.get((n, abs(m)))
    rank = (n - abs(m)) // 2 - {0: 2, 1: 1}.get(abs(m), 0)
    kind = first or RANKS[rank] + (KINDS[abs(m)] if abs(m) < len(KINDS) else f"{abs(m)}-foil")
    sides = {0: ("", ""), 1: ("vertical ", "horizontal "), 3: ("vertical ", "oblique ")}
    return f"Z{index + 1} {sides.get(abs(m), ('oblique ', 'vertical '))[m > 0]}{kind}"


def basis(down: np.ndarray, across: np.ndarray, *, terms: int = TERMS) -> np.ndarray:
    """Shape (terms, *points), at points that are given in units of the disc's radius."""
    from scipy.special import eval_jacobi

    place = across + 1j * down
    rows, radial = [], {}
    for n, m in orders(terms):
        if (n, abs(m)) not in radial:
            jacobi = eval_jacobi((n - abs(m)) // 2, 0, abs(m), 2 * np.abs(place) ** 2 - 1)
            radial[n, abs(m)] = math.sqrt((n + 1) * (2 if m else 1)) * jacobi * place ** abs(m)
        rows.append(radial[n, abs(m)].imag if m < 0 else radial[n, m].real)
    return np.stack(rows)


def fit_wrapped(pupil: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The coefficients, in waves, of a pupil's phase, which may wrap many times.

    `terms`, (count, H, W), begins with the piston. The pupil, (H, W), is zero where it is dark.
    The phase differences between neighbours are fitted, and then what remains of the phase.
    """
    pairs = [(np.s_[..., 1:, :], np.s_[..., :-1, :]), (np.s_[..., 1:], np.s_[..., :-1])]
    products = np.concatenate([(pupil[a] * pupil[b].conj()).ravel() for a, b in pairs])
    slopes = np.concatenate([(terms[a] - terms[b]).reshape(len(terms), -1) for a, b in pairs], 1)
    waves = _fit_angles(products, slopes, np.zeros(len(terms)))
    rest = np.sum(pupil * np.exp(-2j * np.pi * np.tensordot(waves, terms, 1)))
    waves[0] = np.angle(rest) / (2 * np.pi)
    return _fit_angles(pupil.ravel(), terms.reshape(len(terms), -1), waves)


def _fit_angles(values: np.ndarray, terms: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Reweighted least squares, in which an angle that is off by half a turn has no weight."""
    terms, values = terms[:, values != 0], values[values != 0]
    for _ in range(8):
        errors = np.angle(values * np.exp(-2j * np.pi * (waves @ terms)))
        weighted = terms * (np.abs(values) * np.cos(errors / 2) ** 4)
        step = np.linalg.lstsq(weighted @ terms.T, weighted @ errors, rcond=1e-8)[0]
        waves = waves + step / (2 * np.pi)
    return waves


def largest_terms(waves: np.ndarray, most: int = 3, least: float = 0.005) -> list[int]:
    """Their places, without the piston and the tilts."""
    order = PISTON_AND_TILTS + np.argsort(-np.abs(waves[PISTON_AND_TILTS:]))
    return [i for i in order[:most].tolist() if abs(waves[i]) >= least]


def describe_largest(waves: np.ndarray) -> str:
    """Such as "Z11 spherical +0.12 and Z6 vertical astigmatism -0.04"; empty if all are small."""
    parts = [f"{name_of(i)} {waves[i]:+.2f}" for i in largest_terms(waves)]
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
