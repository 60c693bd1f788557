"""Observed profiles, as they were read: not scaled, and not tied to any grid."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

KINDS = ("density", "counts", "samples")


@dataclass(frozen=True)
class Profile:
    """Values `y` at the rising positions `x`, or raw samples `x` with no `y`.

    `known` holds the scalar terms known for this profile, such as its κ. `sigma` is a known noise level per point,
    in the units of `y`. Profiles with the same `condition` share the scalars that are learned per condition.
    """

    name: str
    x: np.ndarray
    y: np.ndarray | None = None
    sigma: np.ndarray | None = None
    known: Mapping[str, float] = field(default_factory=dict)
    condition: str | None = None

    @property
    def values(self) -> np.ndarray:
        """`y`, which must be there."""
        assert self.y is not None
        return self.y


@dataclass(frozen=True)
class Observations:
    """Profiles of one `kind` on the domain [origin, origin + period).

    Counts lie in bins of `bin_width`, centred on x. `mass` says whether differences between the profiles' totals are
    an artefact (`same`) or real (`relative`). `notes` say how the data were read, and `warnings` what looked wrong.
    """

    profiles: tuple[Profile, ...]
    kind: str
    period: float
    origin: float
    bin_width: float = 0.0
    mass: str | None = None
    x_name: str = "x"
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.profiles)

    def __str__(self) -> str:
        return "\n".join([*self.notes, *(f"Warning: {warning}" for warning in self.warnings)])

    @property
    def names(self) -> list[str]:
        """The profiles' names."""
        return [profile.name for profile in self.profiles]

    @property
    def conditions(self) -> list[str]:
        """Each profile's condition; its own name where none is given."""
        return [profile.name if profile.condition is None else profile.condition for profile in self.profiles]

    def even_points(self) -> int | None:
        """n, if these are densities that all lie on the n points origin + j × period / n."""
        count = len(self.profiles[0].x)
        nodes = self.origin + self.period / count * np.arange(count)
        even = all(len(p.x) == count and np.abs(p.x - nodes).max() < 1e-9 * self.period for p in self.profiles)
        return count if even and self.kind == "density" else None

    def digest(self) -> str:
        """A SHA-256 hash of everything that a fit depends on."""
        digest = hashlib.sha256(repr((self.kind, self.period, self.origin, self.bin_width, self.mass)).encode())
        for profile in self.profiles:
            digest.update(repr((profile.name, sorted(profile.known.items()), profile.condition)).encode())
            for array in (profile.x, profile.y, profile.sigma):
                digest.update(b"-" if array is None else np.ascontiguousarray(array, dtype="<f8").tobytes())
        return digest.hexdigest()
