"""`estimate`: from a panel and policies to a fit."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from numbers import Integral
from typing import Any, Literal

from lagcurve.engine.forks import require_threads_for
from lagcurve.engine.interface import Engine, Job, Workspace
from lagcurve.engine.local import checked_engine
from lagcurve.engine.progress import progress_bar
from lagcurve.errors import LagcurveError, Messages, is_one_of
from lagcurve.estimation.fingerprint import digest
from lagcurve.estimation.first_call import start_compiling
from lagcurve.estimation.memory_estimate import footprint
from lagcurve.estimators.methods.registry import method_for
from lagcurve.estimators.pipeline import run
from lagcurve.estimators.prepare import Request
from lagcurve.estimators.setup.settings import Settings
from lagcurve.learners.registry import choose
from lagcurve.panel.ingest import ingest
from lagcurve.panel.lint.start_stop_rows import intervals_recognised
from lagcurve.panel.panel import Panel
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.rows.size_scan import measure
from lagcurve.panel.schema.roles import ID, as_times
from lagcurve.policies.compile.parse import named_policies
from lagcurve.policies.policy import Policy
from lagcurve.policies.rules import Rule
from lagcurve.results.build import make_fit
from lagcurve.results.fit import Fit


def estimate(
    panel: Panel,
    policies: Policy | Mapping[str, Policy],
    *,
    eligible: Rule | Mapping[str, Rule] | Literal[True] | None = None,
    follow_up: int | None = None,
    times: Iterable[Any] | None = None,
    starts: Literal["complete", "all"] = "complete",
    placebo: int = 0,
    modifiers: Rule | Iterable[Rule] | None = None,
    method: Literal["sdr", "gcomp", "tmle", "ipw"] = "sdr",
    pool: bool = True,
    learner: Any = "auto",
    folds: int | str = 5,
    repeats: int = 1,
    seed: int = 0,
    constrain: bool = True,
    min_probability: float | Literal["auto"] = "auto",
    calibrate: bool | Literal["auto"] = "auto",
    max_weight: float | Literal["auto"] | None = "auto",
    weighting: Literal["product", "marginal"] = "product",
    check_markov: bool = False,
    sensitivity: bool = False,
    engine: Engine | None = None,
    progress: bool | Literal["auto"] = "auto",
) -> Fit:
    """Estimate the mean outcome at every time under each policy.

    Args:
        panel: The data, with the role of each column.
        policies: A dict from name to policy, or one policy.
        eligible: A rule, as in `policy`; a dict of named rules that must all hold; or `True` for every row. Each row
            that meets it is a time zero, and the curve's `time` counts the periods since then. It needs `follow_up`.
            By default time zero is each unit's first row.
        follow_up: The number of periods in the curve. By default, all the times of the panel.
        times: Estimate only these times of the curve.
        starts: Which time zeros count. `"complete"` uses those after which the panel has room for all of `follow_up`.
            `"all"` uses each for the periods that it has room for, so the population changes along the curve. It
            needs `eligible`.
        placebo: Also estimate this many periods before time zero, for `Fit.placebo`. It needs `eligible`.
        modifiers: Effect modifiers: columns, or their lags, whose values at time zero `by=` and `Fit.regress` may
            then read.
        method: `"sdr"` (sequentially doubly robust), `"gcomp"` (g-computation, which gives no intervals), `"tmle"`
            (targeted minimum loss-based estimation) or `"ipw"` (inverse probability weighting).
        pool: Fit each model on all times together, which smooths it over time. `False` fits every time by itself.
        learner: `"auto"`, `"linear"`, `"smooth"`, `"lightgbm"`, `"forest"`, a scikit-learn estimator, a list
            of these to stack, or a dict of such choices for `"outcome"`, `"treatment"` and `"missingness"`.
        folds: The number of cross-fitting folds (1 for none), or a column of fold labels.
        repeats: Cross-fit this many times, on different folds, and average. The seed then matters less.
        seed: Decides all randomness, such as the folds, a policy's random draws and the bootstrap.
        constrain: Keep SDR's predictions of binary outcomes and risks between 0 and 1, by isotonic regression.
        min_probability: The floor for fitted probabilities in the denominator of a weight; 0 for none. `"auto"` is
            5 / (√n · log n) for n units, at most 0.1, and lower for a rare level of treatment.
        calibrate: Adjust the cumulative weights, period by period, until they balance the history. `"auto"` does
            with the learners `"auto"` and `"smooth"`, unless the panel has a known `propensity`. `False` is the
            paper's estimator.
        max_weight: The cap on a cumulative weight: a number above 1, which no weight then exceeds, or `None` for no
            cap. `"auto"` caps only weights that are then calibrated, which restores the balance that the cap upset.
        weighting: `"product"` multiplies the weights of the periods. `"marginal"` replaces that product by its
            expectation given the history, which is stable over long follow-up but relies on the panel's `lags`
            being enough (the Markov order).
        check_markov: Also test whether one more lag would help; see `Fit.markov_check`.
        sensitivity: Also estimate what `Fit.sensitivity` and `Fit.tipping_point` need.
        engine: Where to run: `lc.Local()`, which is the default, or `lc.Dask`.
        progress: Show a progress bar. `"auto"` does for long work on a terminal or in a notebook.

    Returns:
        A `Fit`, which gives the curves, their contrasts and the diagnostics.
    """
    if not isinstance(panel, Panel):
        raise LagcurveError(
            f"panel must be an lc.Panel, not a {type(panel).__name__}. Wrap the table in lc.Panel."
        )
    require_threads_for(panel._frame)
    if not is_one_of(progress, ("auto", True, False)):
        raise LagcurveError(f'progress={progress!r} must be "auto", True or False.')
    settings = Settings(
        choose(learner),
        method_for(method, weighting),
        pool,
        folds,
        _plain(seed),
        constrain,
        min_probability,
        check_markov,
        _plain(follow_up),
        None if times is None else as_times(times),
        _plain(repeats),
        sensitivity,
        calibrate,
        max_weight,
        starts,
        _plain(placebo),
    )
    panel = panel._current()
    request = Request.of(panel._roles, panel._schema, named_policies(policies), eligible, settings, modifiers)
    engine, messages = checked_engine(engine), Messages()
    start_compiling(settings, engine)
    settings.learners["outcome" if settings.method.models_outcome else "treatment"].require_libraries()
    with progress_bar(progress) as bar, ingested(panel, request, engine, messages) as (workspace, facts):
        estimates = run(workspace, facts, request, messages, bar)
    return make_fit(estimates, request, messages)


@contextmanager
def ingested(
    panel: Panel, request: Request, engine: Engine, messages: Messages, resumable: bool = True
) -> Iterator[tuple[Workspace, PanelMetadata]]:
    """Split the panel into shards and check its rows. Yields the workspace and the panel's metadata."""
    roles = request.roles
    with ExitStack() as stack:
        stack.enter_context(intervals_recognised(panel._frame, roles, engine, messages))
        with panel._source.reading():
            source = roles.select(panel._frame)
            needs = footprint(measure(source, roles, engine), request)
            job = Job(
                source, ID, needs, settings=partial(digest, request, panel._schema) if resumable else None
            )
            workspace = stack.enter_context(engine.open(job))
        if workspace.journal.resumed:
            messages.note("This run resumed one that was killed.")
        yield workspace, ingest(workspace.shards, roles, messages)


def _plain(number: Any) -> Any:
    """A NumPy integer as Python's `int`, and anything else as it is."""
    return int(number) if isinstance(number, Integral) and not isinstance(number, bool) else number
