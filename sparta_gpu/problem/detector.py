"""The detector as the algorithms see it: how a field differs from what was read.

Stages see amplitudes as an ideal camera would have read them. Whatever a real camera does besides
is an `Effect`, which may revise them whenever a better field is known.
"""

from typing import NamedTuple, Self

from ..arrays.backend import Array, Backend

IGNORED = -1.0  # the amplitude by which the kernels know a reading to leave out


class Readings(NamedTuple):
    """Amplitudes with one row a signal, some of which may be left out."""

    backend: Backend
    amplitudes: Array
    count: Array  # of those in use
    energy: Array  # their sum of squares
    complete: bool  # True only if none is left out

    @property
    def present(self) -> Array:
        return self.amplitudes >= 0

    def in_use(self, values: Array, otherwise: float = 0.0) -> Array:
        """`values`, one a reading, with `otherwise` for the readings that are left out."""
        return values if self.complete else self.backend.xp.where(self.present, values, otherwise)

    def revised(self, amplitudes: Array) -> Self:
        """With these amplitudes for the readings in use."""
        return self._counted(self.in_use(amplitudes, IGNORED), self.complete)

    def without(self, unwanted: Array) -> Self:
        return self._counted(self.backend.xp.where(unwanted, IGNORED, self.amplitudes), False)

    def _counted(self, amplitudes: Array, complete: bool) -> Self:
        xp = self.backend.xp
        count = xp.astype(xp.count_nonzero(amplitudes >= 0, axis=1), amplitudes.dtype)
        kept = xp.maximum(amplitudes, 0.0)
        energy = xp.maximum(self.backend.kernels.dot(kept, kept), 1e-30)
        return type(self)(self.backend, amplitudes, xp.maximum(count, 1.0), energy, complete)

    def misfit(self, field: Array, ratio: float = 0.0) -> tuple[Array, Array]:
        """The field less the nearest one that agrees with the readings, and Σ (|field| - ψ)².

        The first is zero wherever the field is below `ratio` times the amplitude.
        """
        return self.backend.kernels.truncated_residual(field, self.amplitudes, ratio)

    def pull(self, field: Array, variance: Array) -> tuple[Array, Array]:
        """How the readings move a Gaussian belief about the field, as `field_pull` defines."""
        return self.backend.kernels.field_pull(field, self.amplitudes, variance)


class Effect:
    """One way in which a camera departs from the ideal. This one changes nothing."""

    def screen(self, detector: "DetectorModel") -> "DetectorModel":
        """What can be mended before any field is known."""
        return detector

    def review(self, detector: "DetectorModel", field: Array, tol: float) -> "DetectorModel":
        """What can be mended given a fitted field. Misses below about `tol` are rounding."""
        return detector


class DetectorModel(NamedTuple):
    offered: Readings  # all that the caller did not rule out
    used: Readings  # those, less any that an effect set aside
    effects: tuple[Effect, ...]

    def reading(self, readings: Readings) -> Self:
        """With these readings on offer, and none set aside."""
        return self._replace(offered=readings, used=readings)

    def setting_aside(self, unwanted: Array) -> Self:
        return self._replace(used=self.used.without(unwanted))

    def screened(self) -> "DetectorModel":
        detector: DetectorModel = self
        for effect in self.effects:
            detector = effect.screen(detector)
        return detector

    def reviewed(self, field: Array, tol: float) -> "DetectorModel":
        """Every reading gets another hearing, in the light of this field."""
        detector: DetectorModel = self.reading(self.offered)
        for effect in self.effects:
            detector = effect.review(detector, field, tol)
        return detector
