"""Observations, and the readers that make them from files and arrays."""

from upde.data.observations import Observations, Profile
from upde.data.reader import read

__all__ = ["Observations", "Profile", "read"]
