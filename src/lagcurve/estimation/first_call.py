"""The kernels that a run is sure to need, so that they can be compiled while its data is read."""

from collections.abc import Callable, Iterator
from typing import Any

from lagcurve.engine.interface import Engine
from lagcurve.engine.local import Local
from lagcurve.estimators.setup.settings import Settings
from lagcurve.kernels import at_risk_counts, bootstrap, cell_sums, forward_selection, glm, gram, weighted_sums
from lagcurve.kernels.compilation.second_process import compile_beside


def start_compiling(settings: Settings, engine: Engine) -> None:
    """Start compiling, in a second process, the kernels that are not yet cached on disk.

    Only `Local` with several threads does, and not under a stated memory budget, which leaves no room for one.
    """
    if isinstance(engine, Local) and engine.threads > 1 and engine.memory is None:
        compile_beside(_for_the_second_process(settings))


def _for_the_second_process(settings: Settings) -> Iterator[Callable[..., Any]]:
    """The kernels, in an order that keeps the two processes from compiling the same large one.

    Those that a run calls first come last, since on small data it has compiled them itself by then.
    """
    names = {
        each for choice in settings.learners.values() for each in choice.members if isinstance(each, str)
    }
    has_basis = not names.isdisjoint(("auto", "smooth"))
    has_glm, has_weights = has_basis or "linear" in names, settings.method.uses_weights
    for kernels, needed in (
        ((forward_selection.select_in_turn,), has_basis),
        ((glm.linear_scores, glm.linear_moments), has_glm),
        ((bootstrap.add_signed, bootstrap.raise_maxima), has_weights),
        ((glm.add_derivatives,), has_glm),
        ((gram.add_error_products, weighted_sums.carry, at_risk_counts.add_to_counts), True),
        ((weighted_sums.add_residuals, gram.standardise), has_weights),
        ((glm.add_moments,), has_basis),
        ((gram.add_grams,), has_glm),
        ((cell_sums.fill_summary,), True),
    ):
        yield from kernels if needed else ()
