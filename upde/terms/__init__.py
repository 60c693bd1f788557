"""Terms: the functions and numbers that enter an equation, known or learned."""

from upde.terms.coefficient import Coefficient
from upde.terms.field import Field, Potential
from upde.terms.fourier import Fourier
from upde.terms.kernel import Kernel
from upde.terms.laws import Diffusion, Growth, Law, Mobility
from upde.terms.mlp import MLP
from upde.terms.relation import Relation
from upde.terms.response import Response
from upde.terms.scales import Scales
from upde.terms.term import Function, Scalar, Term

__all__ = [
    "MLP",
    "Coefficient",
    "Diffusion",
    "Field",
    "Fourier",
    "Function",
    "Growth",
    "Kernel",
    "Law",
    "Mobility",
    "Potential",
    "Relation",
    "Response",
    "Scalar",
    "Scales",
    "Term",
]
