"""The default learner's levels of complexity, and the gain in loss that is too small to justify a higher one."""

from enum import IntEnum

_NEGLIGIBLE = 0.1
_SPACING = 3


class Complexity(IntEnum):
    LINEAR = 0
    """The mean and the linear model."""
    GAM = 1
    """The mean, the linear model and the smooth model."""
    BOOSTED = 2
    """Every candidate, boosted trees included."""


def tries_everything(position: int) -> bool:
    """Whether the regression at this position in a series tries every candidate afresh: at 0, 1, 3, 9, 27 and so on."""
    return position <= 1 or (position % _SPACING == 0 and tries_everything(position // _SPACING))


def negligible_gain(count: float) -> float:
    """A gain too small to matter, as a share of the loss on this many observations.

    Valid intervals need a regression's squared error to fall faster than the root of the sample's size, so what
    is neglected must shrink with that root.
    """
    return float(_NEGLIGIBLE / max(count, 1.0) ** 0.5)
