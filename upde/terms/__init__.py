"""Terms: the functions and numbers that enter an equation, known or learned."""

from upde.terms.field import Field, Potential
from upde.terms.fourier import Fourier
from upde.terms.kernel import Kernel
from upde.terms.laws import Diffusion, Growth, Law, Mobility
from upde.terms.mlp import MLP
from upde.terms.response import Response
from upde.terms.scales import Scales
from upde.terms.term import Function, Scalar, Term

__all__ = [
    "MLP",
    "Diffusion",
    "Field",
    "Fourier",
    "Function",
    "Growth",
    "Kernel",
    "Law",
    "Mobility",
    "Potential",
    "Response",
    "Scalar",
    "Scales",
    "Term",
]
