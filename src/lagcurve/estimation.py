"""`estimate`: from a panel and policies to a fit."""

import hashlib
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from importlib.metadata import version
from numbers import Integral
from typing import Any, Literal

from lagcurve.engine.budget import Footprint
from lagcurve.engine.local import checked_engine
from lagcurve.engine.progress import progress_bar
from lagcurve.engine.workspace import Engine, Job
from lagcurve.errors import LagcurveError, Remarks
from lagcurve.estimators.run import run
from lagcurve.estimators.settings import Settings
from lagcurve.learners.choice import choose
from lagcurve.panel.ingest import ingest
from lagcurve.panel.panel import Panel
from lagcurve.panel.roles import ID, Roles
from lagcurve.panel.sizing import Size, measure
from lagcurve.panel.sources import read_errors_explained
from lagcurve.policies.binding import bind
from lagcurve.policies.drafts import Draft, draft_policies, named_policies
from lagcurve.policies.policy import Policy
from lagcurve.results.assembly import make_fit
from lagcurve.results.fit import Fit


def estimate(
    panel: Panel,
    policies: Policy | Mapping[str, Policy],
    *,
    method: Literal["sdr", "gcomp", "tmle", "ipw"] = "sdr",
    pool: bool = True,
    learner: Any = "auto",
    folds: int | str = 5,
    seed: int = 0,
    constrain: bool = True,
    min_probability: float | Literal["auto"] = "auto",
    weighting: Literal["product", "marginal"] = "product",
    check_markov: bool = False,
    engine: Engine | None = None,
    progress: bool | Literal["auto"] = "auto",
) -> Fit:
    """Estimate the mean outcome at every time under each policy.

    Args:
        panel: The data.
        policies: A dict from name to policy, or one policy.
        method: `"sdr"` (sequentially doubly robust), `"gcomp"` (no intervals), `"tmle"` or `"ipw"`.
        pool: Smooth the models over time. `False` fits every time by itself.
        learner: `"auto"`, `"linear"`, `"lightgbm"`, `"forest"`, a scikit-learn estimator, a list of these
            to stack, or a dict of such choices with keys `"outcome"`, `"treatment"` and `"missingness"`.
        folds: The number of cross-fitting folds (1 for none), or a column of fold labels.
        seed: Decides all randomness.
        constrain: Apply SDR's isotonic step to binary and survival outcomes.
        min_probability: The floor for probabilities in a denominator; 0 for none.
        weighting: `"marginal"` keeps weights stable over long follow-up, by relying on the Markov order.
        check_markov: Also test whether one more lag would help; see `Fit.markov_check`.
        engine: Where to run. By default `lc.Local()`.
        progress: Show a progress bar. `"auto"` does for long work on a terminal or in a notebook.
    """
    if not isinstance(panel, Panel):
        raise LagcurveError(
            f"panel must be an lc.Panel, not a {type(panel).__name__}. Wrap the table in lc.Panel."
        )
    if progress not in ("auto", True, False):
        raise LagcurveError(f'progress={progress!r} must be "auto", True or False.')
    seed = int(seed) if isinstance(seed, Integral) else seed
    settings = Settings(
        method, pool, choose(learner), folds, seed, constrain, min_probability, weighting, check_markov
    )
    named = named_policies(policies)
    drafts, roles = draft_policies(
        named, panel._roles, panel._schema, folds if isinstance(folds, str) else None
    )

    engine, remarks = checked_engine(engine), Remarks()
    with ExitStack() as stack:
        bar = stack.enter_context(progress_bar(progress))
        with read_errors_explained():
            source = roles.select(panel._frame)
            size = measure(source, roles, engine)
            job = Job(
                source,
                ID,
                _footprint(size, drafts, settings),
                settings=partial(_digest, roles, drafts, settings),
            )
            workspace = stack.enter_context(engine.open(job))
        if workspace.journal.resumed:
            remarks.note("This run resumed one that was killed.")
        survey = ingest(workspace.shards, roles, remarks)
        estimates = run(workspace, survey, [bind(each, survey) for each in drafts], settings, remarks, bar)
    return make_fit(estimates, survey, named, settings, remarks)


def _footprint(size: Size, drafts: list[Draft], settings: Settings) -> Footprint:
    """Bytes per row, from the arrays that are alive together at the fullest point of a run."""
    arms, levels = len(drafts), size.treatment_width
    candidates = max(choice.candidates for choice in settings.learners.values())
    width = size.width + sum(lag + 1 for each in drafts for _, lag in each.reads.values() if lag < size.times)
    design = 4 * width * (3 if settings.check_markov or size.has_dose else 1)
    per_arm = 5 * levels + 20 + 8 * (5 + (settings.method != "sdr" or settings.weighting != "product"))
    stacked = 8 * candidates * max(arms, levels) * (candidates > 1)
    stored = size.row_bytes + 90 + design + arms * per_arm + stacked
    working = (
        max(6 * size.row_bytes, 2 * size.row_bytes + 4 * 4 * width, design + 2 * (arms * per_arm + stacked))
        + 100
    )
    folds = settings.folds if isinstance(settings.folds, int) else 10
    return Footprint(size.rows, stored, working, model_bytes=4 * 8 * folds * (width + size.times) ** 2)


def _digest(roles: Roles, drafts: list[Draft], settings: Settings) -> str:
    """Everything but the data that decides the result, in a form that is the same in every process."""
    rules = [
        (
            each.name,
            repr(each.policy),
            each.chance,
            [(column, rule.meta.serialize()) for column, rule in each.rules.items()],
        )
        for each in drafts
    ]
    estimators = [
        _estimator_digest(estimator)
        for choice in settings.learners.values()
        for estimator in choice.estimators
    ]
    return hashlib.sha256(
        repr((version("lagcurve"), roles, rules, settings, estimators)).encode()
    ).hexdigest()


def _estimator_digest(estimator: Any) -> str:
    """An estimator's `repr` is abridged when it is long, so its parameters are spelt out."""
    parameters = {
        name: value.tolist() if hasattr(value, "tolist") else value
        for name, value in estimator.get_params().items()
    }
    return f"{type(estimator).__module__}.{type(estimator).__qualname__}{parameters!r}"
