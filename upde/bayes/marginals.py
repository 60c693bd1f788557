"""What the data say about some coordinates, when the others are integrated out under their Gaussian prior."""

from typing import NamedTuple

from torch import Tensor

from upde.bayes.gaussian import Information, cholesky_plus_identity
from upde.numerics.schur import Elimination


class Marginal(NamedTuple):
    """The `information` on the coordinates that are kept, and the `elimination` of the others' white noise."""

    information: Information
    elimination: Elimination


def marginalise(information: Information, factor: Tensor, kept: slice) -> Marginal:
    """Integrate out all but the `kept` coordinates. Their prior is c = `factor` @ (white noise).

    The factor's rows for the kept coordinates must be zero. The result's constant leaves out the ½ log det of
    the white noise's precision, which depends on no coordinate.
    """
    lower = cholesky_plus_identity(
        factor.T @ information.matrix @ factor
    )  # That adds the white noise's own precision, I.
    elimination = Elimination.of(lower, -information.vector @ factor, factor.T @ information.matrix[:, kept])
    reduction = elimination.reduction()
    matrix = information.matrix[kept, kept] - reduction.matrix
    vector = information.vector[kept] + reduction.gradient  # An information's vector is minus a gradient.
    return Marginal(Information(matrix, vector, information.constant - float(reduction.loss)), elimination)
