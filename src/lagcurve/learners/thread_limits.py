"""Limits on the threads of numerical libraries, so that learners can run side by side."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController, threadpool_limits

from lagcurve.learners.registry import LearnerChoice

_LOST_FILTERS = "`sklearn.utils.parallel.delayed` should be used"


def one_blas_thread() -> AbstractContextManager[Any]:
    """Keep NumPy's products on the calling thread, for short work on shards that already occupy the cores."""
    return _libraries().limit(limits=1, user_api="blas")


@cache
def _libraries() -> Any:
    """The thread pools of the libraries that are loaded at the first call. Finding them takes milliseconds."""
    return ThreadpoolController()


@contextmanager
def sharing_threads(choices: Iterable[LearnerChoice]) -> Iterator[None]:
    """While the block runs, keep BLAS to one thread, and guard the warning filters if scikit-learn is in use."""
    with ExitStack() as stack:
        # Shards and folds already occupy the cores, and one thread keeps sums in a fixed order.
        stack.enter_context(threadpool_limits(1, user_api="blas"))
        if any(choice.estimators or "forest" in choice.members for choice in choices):
            stack.enter_context(_warning_filters_restored())
        yield


@contextmanager
def _warning_filters_restored() -> Iterator[None]:
    """Restore the process's warning filters, which scikit-learn swaps as it works and, on two threads, loses."""
    show = warnings.showwarning

    def show_others(message: Warning | str, *arguments: Any, **keywords: Any) -> None:
        if not str(message).startswith(_LOST_FILTERS):
            show(message, *arguments, **keywords)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _LOST_FILTERS)
        warnings.showwarning = show_others
        yield
