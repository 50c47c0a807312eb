"""The kernels that a run is sure to need, so that they can be compiled while its data is read."""

from collections.abc import Callable, Iterator
from typing import Any

from lagcurve.engine.interface import Engine
from lagcurve.engine.local import Local
from lagcurve.estimators.setup.settings import Settings
from lagcurve.kernels import bootstrap, cell_sums, forward_selection, glm, gram, weighted_sums
from lagcurve.kernels.compilation.second_process import compile_beside


def start_compiling(settings: Settings, engine: Engine) -> None:
    """Use a second core for kernels that are not yet on disk. A stated budget leaves no room for a second process."""
    if isinstance(engine, Local) and engine.threads > 1 and engine.memory is None:
        compile_beside(_in_order_of_use(settings))


def _in_order_of_use(settings: Settings) -> Iterator[Callable[..., Any]]:
    names = {
        each for choice in settings.learners.values() for each in choice.members if isinstance(each, str)
    }
    yield cell_sums.fill_summary
    if not names.isdisjoint(("auto", "linear", "smooth")):
        yield from (gram.add_grams, glm.add_derivatives, glm.plane_scores, glm.plane_moments)
    if not names.isdisjoint(("auto", "smooth")):
        yield from (glm.add_moments, forward_selection.admit_in_turn)
    yield from (gram.add_error_products, weighted_sums.carry, cell_sums.add_to_counts)
    if settings.method.uses_weights:
        yield from (
            weighted_sums.add_residuals,
            gram.standardise,
            bootstrap.add_signed,
            bootstrap.raise_maxima,
        )
