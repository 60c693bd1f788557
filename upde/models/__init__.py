"""The model interface, and the equations."""

from upde.models.aggregation import AggregationDiffusion
from upde.models.base import Model, Tables

__all__ = ["AggregationDiffusion", "Model", "Tables"]
