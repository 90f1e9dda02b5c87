"""Polynomial fits to the two special functions that the Array API lacks.

Both are least-squares fits at Chebyshev nodes in w = 2t - 1, with t = SCALE / (SCALE + x), highest
power first. They are stored in single precision so that they never widen a float32 kernel.
"""

import numpy as np

# 1 - I1(x)/I0(x) = t (1 + (1 - t) P(w)), to a relative 3e-4; exact at 0 and at infinity.
BESSEL_SCALE = np.float32(2)
BESSEL = tuple(np.array([
    -0.023687491, -0.25512692, 0.22527352, 0.91064614, -0.70271331, -1.3297499, 1.1393827,
    1.0746837, -1.1849575, -0.65222991, 0.96283245, 0.62672585, -0.79112035,
], np.float32))  # fmt: skip

# erfcx(x / sqrt 2) = t P(w), to a relative 2e-6.
ERFCX_SCALE = np.float32(3)
ERFCX = tuple(np.array([
    -8.3767241e-05, 0.00050055981, 0.00061979954, -0.0045098769, -0.0069537447, 0.031471446,
    0.15334259, 0.33955738, 0.48605585,
], np.float32))  # fmt: skip

# exp(-u) is held at exp(-60) beyond this, which keeps single precision clear of subnormals.
LARGEST_EXPONENT = np.float32(60)

# The most that splitting lengthens a field towards its reading, as a share of its modulus. Beyond
# that the misfit is so concave that the iteration would oscillate.
MAX_GROWTH = np.float32(0.3)

# The most that Poisson's gradient lengthens a field, as a multiple of its modulus.
MAX_PHOTON_GROWTH = np.float32(3)

TAPS = 6  # points of the filter that interpolates an object between its pixels
MIDDLE = TAPS // 2 - 1  # the first of the two taps that are nearest to the point
