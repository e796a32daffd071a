"""The residuals of a curve fit."""

import equinox as eqx

from estimax._jax.namespace import xp
from estimax._jax.tracing import Traced
from estimax._linalg.noise import Whitener
from estimax._linalg.small import eps, norm
from estimax._types import Mask, Scalar, Vector
from estimax.fit._losses import soften
from estimax.fit._squares import Squares


def _as_real(x: Vector) -> Vector:
    """Real and imaginary parts, scaled so that circular unit noise stays unit noise."""
    return 2**0.5 * xp.concatenate([x.real, x.imag]) if xp.iscomplexobj(x) else x


class Misfit(Squares):
    """The whitened differences between a signal and its data, softened if there is a `width`."""

    signal: Traced
    y: Vector  # zero where missing
    seen: Mask
    whitener: Whitener | None
    width: Scalar | None
    softening: str = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.y) * (2 if xp.iscomplexobj(self.y) else 1)

    @property
    def kinked(self) -> bool:
        return self.signal.survey.kinked

    def white(self, x: Vector) -> Vector:
        return _as_real(
            xp.where(self.seen, x, 0) if self.whitener is None else self.whitener.apply(x)
        )

    @property
    def observed(self) -> Mask:
        """For each residual."""
        return xp.tile(self.seen, self.size // len(self.y))

    @property
    def rounding(self) -> Scalar:
        """The length of the residual's rounding error."""
        return xp.stop_gradient(eps(self.y) * norm(self.white(self.y)))

    def predicted(self, flat: Vector) -> Vector:
        return xp.asarray(self.signal(self.layout.unpack(flat)), self.y.dtype).reshape(-1)

    def residual(self, flat: Vector) -> Vector:
        raw = self.white(self.predicted(flat) - self.y)
        return raw if self.width is None else soften(self.softening, raw, self.width)
