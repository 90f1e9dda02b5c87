"""Sparse phase retrieval: recover a sparse signal or image from y = |A x|."""

from ._moved import register_moved_modules
from .files.reading import read
from .files.results import load_result, save_result
from .instruments.diffraction import diffraction
from .instruments.fourier_ptychography.call import fourier_ptychography
from .instruments.fourier_ptychography.directions import lamp_directions
from .instruments.holography.call import hologram
from .instruments.ptychography.call import ptychography
from .instruments.pupil.call import pupil
from .methods import TAF, Auto, SparseAltMin, Sparta, ThresholdedWF
from .operators.adapters import as_operator, check_adjoint
from .operators.bases import DCT, Wavelet
from .operators.fourier import CodedDiffraction, Fourier
from .operators.propagation import Propagation, Volume
from .operators.protocol import Operator
from .problem.detector.settings import Detector
from .problem.priors.penalties import L1, TotalVariation
from .result import RecoveryWarning, Result, align, relative_error
from .runtime.progress import Progress
from .solve import solve

register_moved_modules()

__version__ = "0.3.0"

__all__ = [
    "DCT",
    "L1",
    "TAF",
    "Auto",
    "CodedDiffraction",
    "Detector",
    "Fourier",
    "Operator",
    "Progress",
    "Propagation",
    "RecoveryWarning",
    "Result",
    "SparseAltMin",
    "Sparta",
    "ThresholdedWF",
    "TotalVariation",
    "Volume",
    "Wavelet",
    "align",
    "as_operator",
    "check_adjoint",
    "diffraction",
    "fourier_ptychography",
    "hologram",
    "lamp_directions",
    "load_result",
    "ptychography",
    "pupil",
    "read",
    "relative_error",
    "save_result",
    "solve",
]
