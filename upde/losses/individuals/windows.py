"""The windows of some frames, where they do not fill their box."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from upde.data import Observations, Profile
from upde.data.outlines import Raster


@dataclass(frozen=True)
class Windows:
    """Each window's `clearances`: how far each pixel of the `raster` lies inside it. Frame i has the window
    `of_frame[i]`.
    """

    raster: Raster
    clearances: np.ndarray
    of_frame: np.ndarray

    @classmethod
    def of(cls, data: Observations, views: Sequence[Profile], frame_counts: np.ndarray) -> "Windows | None":
        """Those of some views with so many frames each, or None if the data have none."""
        if not data.windows:
            return None
        raster = Raster(np.array(data.origins), np.array(data.lengths))
        used, of_view = np.unique([view.window or 0 for view in views], return_inverse=True)
        outsides = (np.pad(~data.windows[place], 1, constant_values=True) for place in used)
        clearances = np.stack([raster.distance_to(outside)[1:-1, 1:-1].astype(np.float32) for outside in outsides])
        return cls(raster, clearances, of_view.repeat(frame_counts))

    def from_frame(self, first: int) -> "Windows":
        """With this frame as the first."""
        return replace(self, of_frame=self.of_frame[first:])

    def clearance(self, points: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """How far points (..., 2) of the box lie inside the windows of their frames. It is 0 outside."""
        return self.clearances[self.of_frame[frames], *self.raster.index(points)]

    @property
    def width(self) -> float:
        """The diameter of the largest circle that fits into each window."""
        return 2 * float(self.clearances.max((1, 2)).min())

    def areas(self, margin: float = 0.0) -> np.ndarray:
        """For each frame, the area that lies further than this inside its window."""
        return np.array([self.raster.area(clearance > margin) for clearance in self.clearances])[self.of_frame]

    def density_of_offsets(self, offsets: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """That of the way (..., 2) between two random points of a window, averaged over some frames.

        It is the window's overlap with a shifted copy of itself, over the square of its area.
        """
        padded = 2 * np.array(self.clearances.shape[1:])
        shifts = np.rint(offsets / self.raster.pixel).astype(int).clip(-padded // 2, padded // 2)
        weights = np.bincount(self.of_frame[frames], minlength=len(self.clearances)) / len(frames)
        density = np.zeros(offsets.shape[:-1])
        for weight, inside in zip(weights, self.clearances > 0, strict=True):
            overlaps = np.fft.irfft2(np.abs(np.fft.rfft2(inside, padded)) ** 2)
            density += weight * overlaps[shifts[..., 0], shifts[..., 1]] / (inside.sum() * self.raster.area(inside))
        return density
