"""One linearly implicit step: ROS34PW2, by Rang and Angermann (2005).

It is a W-method, so it keeps its order 3 with any matrix in the Jacobian's place, and is L-stable with the Jacobian
itself. Tangents can therefore share the state's factorisation, and are then the exact derivatives of the step.
For the same reason, an equation that depends on the time needs no derivative by it.
"""

from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

ORDER = 3
GAMMA = 0.4358665215084590

_STAGES = np.array([[0, 0, 0, 0], [2 * GAMMA, 0, 0, 0], [0.8445706001536942, -0.1129906423648419, 0, 0], [0, 0, 1, 0]])
_IMPLICIT = np.array(
    [
        [GAMMA, 0, 0, 0],
        [-2 * GAMMA, GAMMA, 0, 0],
        [-0.9033805701304408, 0.0541806723880953, GAMMA, 0],
        [0.2421238070609535, -1.2232505839045147, 0.5452602553351021, GAMMA],
    ]
)
_WEIGHTS = np.array([0.2421238070609535, -1.2232505839045147, 1.5452602553351020, GAMMA])
_EMBEDDED = np.array([0.3781090314536937, -0.0960422922124232, 0.5, GAMMA / 2])

# In the variables of Hairer and Wanner, a step needs no product with the matrix.
_INVERSE = np.linalg.inv(_IMPLICIT)
_POINTS, _CARRIED = (_STAGES @ _INVERSE).tolist(), (-GAMMA * _INVERSE).tolist()
_RESULT, _ERROR = (_WEIGHTS @ _INVERSE).tolist(), ((_WEIGHTS - _EMBEDDED) @ _INVERSE).tolist()

_TIMES = _STAGES.sum(1).tolist()

Map = Callable[[Tensor], Tensor]


def rosenbrock(
    rhs: Callable[[Tensor, float], Tensor], solve: Map, u: Tensor, time: float, length: float
) -> tuple[Tensor, Tensor]:
    """The state after a step, and its error by the embedded order 2. `solve` inverts I − GAMMA × length × Jacobian."""
    stages: list[Tensor] = []
    for points, carried, share in zip(_POINTS, _CARRIED, _TIMES, strict=True):
        slope = rhs(_add_stages(u, points, stages), time + share * length)
        stages.append(solve(_add_stages(GAMMA * length * slope, carried, stages)))
    return _add_stages(u, _RESULT, stages), _add_stages(_ERROR[0] * stages[0], _ERROR[1:], stages[1:])


def _add_stages(first: Tensor, weights: Sequence[float], stages: Sequence[Tensor]) -> Tensor:
    for weight, stage in zip(weights, stages, strict=False):
        first = first.add(stage, alpha=weight)
    return first
