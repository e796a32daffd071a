"""A switching model as a function of the noise of each of its modes."""

from typing import Any

from estimax._jax.trees import Internal
from estimax._types import Params
from estimax.kalman._learning.structures import NoiseModel
from estimax.results._estimate import Estimate


class NoiseOfModes(Internal):
    """It does what a `NoiseModel` does, with a list that has each mode's parameters."""

    chain: Any  # the model without its modes
    modes: tuple[NoiseModel, ...]

    @classmethod
    def of(cls, model: Any, *kinds: tuple[str, str]) -> "NoiseOfModes":
        modes = tuple(NoiseModel.of(one, *x) for one, x in zip(model.models, kinds, strict=True))
        return cls(model._with(models=()), modes)

    def __call__(self, params: Params) -> Any:
        return self.chain._with(models=tuple(map(NoiseModel.__call__, self.modes, params)))

    def on(self, model: Any) -> "NoiseOfModes":
        return self._with(modes=tuple(map(NoiseModel.on, self.modes, model.models)))

    def start(self) -> Params:
        return [mode.start() for mode in self.modes]

    def report(self, fit: Estimate) -> Estimate:
        alike = "value", "std", "on_boundary", "_slots"
        parts = [
            mode.report(fit._with(**{name: getattr(fit, name)[i] for name in alike}))
            for i, mode in enumerate(self.modes)
        ]
        return fit._with(
            **{name: [getattr(x, name) for x in parts] for name in (*alike, "_weights")},
            names=tuple(f"models[{i}].{name}" for i, x in enumerate(parts) for name in x.names),
            model=self(fit.value),
            _limits=tuple(map(list, zip(*(x._limits or () for x in parts), strict=True))),
        )
