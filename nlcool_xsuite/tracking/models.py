"""The models by name."""

from ..base.exceptions import InputError, suggest
from .averaged import AveragedModel
from .line import FastModel, LineModel
from .model import Model
from .recurrence import FlowModel
from .resonant import ResonantModel

MODELS: dict[str, type[Model]] = {
    "line": LineModel,
    "resonant": ResonantModel,
    "fast": FastModel,
    "flow": FlowModel,
    "averaged": AveragedModel,
}


def model_named(name: str) -> type[Model]:
    if not isinstance(name, str) or name not in MODELS:
        raise InputError(f"unknown model {name!r}; {suggest(str(name), MODELS)}")
    return MODELS[name]
