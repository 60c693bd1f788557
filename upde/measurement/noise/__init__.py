"""Noise models, and the choice among them."""

from upde.data import Observations
from upde.errors import require_choice
from upde.measurement.noise.base import NoiseModel
from upde.measurement.noise.gaussian import GaussianNoise
from upde.measurement.noise.poisson import Poisson
from upde.measurement.noise.student import StudentT

NOISE_MODELS: dict[str, type[NoiseModel]] = {
    "gaussian": GaussianNoise,
    "poisson": Poisson,
    "student": StudentT,
}
"""By their names in `data.noise_model`. The first that describes a kind of data is the default for it."""


def noise_model_of(data: Observations) -> type[NoiseModel]:
    """Raises `InputError` if the data name one that does not describe their kind."""
    suitable = [name for name, model in NOISE_MODELS.items() if data.kind in model.kinds]
    require_choice(f"For data.kind={data.kind}, data.noise_model", data.noise_model, ("auto", *suitable))
    return NOISE_MODELS[suitable[0] if data.noise_model == "auto" else data.noise_model]
