"""Sorting, which NumPy does ten times faster than torch on a CPU."""

import numpy as np
import torch
from torch import Tensor


def sorted_rows(values: Tensor) -> Tensor:
    """Sorted along the last dimension, without gradients."""
    if values.device.type != "cpu":
        return values.sort().values
    return torch.from_numpy(np.sort(values.detach().contiguous().numpy()))
