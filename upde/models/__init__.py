"""The model interface, and the equations."""

from upde.models.aggregation import AggregationDiffusion
from upde.models.base import Model, Quantity, Tables, Transport

__all__ = ["AggregationDiffusion", "Model", "Quantity", "Tables", "Transport"]
