"""Terms: the functions and numbers that enter an equation, known or learned."""

from upde.terms.fourier import Fourier
from upde.terms.kernel import Kernel
from upde.terms.mlp import MLP
from upde.terms.potential import Potential
from upde.terms.term import Function, Scalar, Term

__all__ = ["MLP", "Fourier", "Function", "Kernel", "Potential", "Scalar", "Term"]
