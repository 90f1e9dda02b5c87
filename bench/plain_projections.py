"""Gerchberg and Saxton's projections for a batch, in plain NumPy: the baseline for dense rows."""

import numpy as np


def plain_projections(A, Y, tol=1e-4, max_iter=500):
    """From random phases, until each row's residual has stopped falling."""
    inverse, Y = np.linalg.pinv(A).T, np.maximum(Y, 0)
    X = (Y * np.exp(2j * np.pi * np.random.default_rng(0).random(Y.shape))) @ inverse
    going, before = np.arange(len(Y)), np.inf
    for _ in range(max_iter):
        field, psi = X[going] @ A.T, Y[going]
        modulus = np.abs(field)
        X[going] = (field * (psi / np.maximum(modulus, 1e-300))) @ inverse
        residual = np.linalg.norm(modulus - psi, axis=1)
        falling = residual < (1 - tol) * before
        going, before = going[falling], residual[falling]
        if not going.size:
            break
    return X
