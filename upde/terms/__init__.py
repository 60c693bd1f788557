"""Terms: the functions and numbers that enter an equation, known or learned."""

from upde.terms.field import Field, Potential
from upde.terms.fourier import Fourier
from upde.terms.kernel import Kernel
from upde.terms.mlp import MLP
from upde.terms.response import Response
from upde.terms.term import Function, Scalar, Term

__all__ = ["MLP", "Field", "Fourier", "Function", "Kernel", "Potential", "Response", "Scalar", "Term"]
