"""The model interface, and the equations."""

from upde.models.aggregation import AggregationDiffusion
from upde.models.base import Model, Quantity, Transport
from upde.models.equation import Equation
from upde.models.population import Population
from upde.terms.tables import Tables

__all__ = ["AggregationDiffusion", "Equation", "Model", "Population", "Quantity", "Tables", "Transport"]
