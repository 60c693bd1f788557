"""The model interface, and the equations."""

from upde.models.aggregation import AggregationDiffusion
from upde.models.base import Model, Quantity, Tables, Transport
from upde.models.population import Population

__all__ = ["AggregationDiffusion", "Model", "Population", "Quantity", "Tables", "Transport"]
