"""Check a panel and its policies as `estimate` does before it fits a model."""

from dataclasses import fields, replace
from typing import Any

import lagcurve as lc
from lagcurve.engine.interface import Engine
from lagcurve.errors import Messages
from lagcurve.estimation.api import ingested
from lagcurve.estimators.methods.registry import method_for
from lagcurve.estimators.prepare import Enrolment, Request, prepare
from lagcurve.estimators.setup.settings import Settings
from lagcurve.learners.registry import choose
from lagcurve.panel.rows.flow import panel_flow
from lagcurve.panel.rows.metadata import PanelMetadata


def checked(
    panel: lc.Panel,
    policies: dict[str, lc.Policy],
    arguments: dict[str, Any],
    engine: Engine,
    messages: Messages,
) -> tuple[PanelMetadata, Enrolment]:
    """Check the panel and policies under these `arguments` of `estimate`, and return its metadata and enrolment."""
    asked = {
        each.name: arguments[each.name]
        for each in fields(Settings)
        if each.name not in ("learners", "method")
    }
    settings = Settings(
        choose(arguments["learner"]), method_for(arguments["method"], arguments["weighting"]), **asked
    )
    if not isinstance(settings.folds, str):
        # A table with too few units for its folds can still be checked.
        settings = replace(settings, folds=1, repeats=1, check_markov=False)
    if not policies and arguments["eligible"] is None:
        metadata = panel._facts(panel._roles, engine, messages)
        return metadata, Enrolment(panel_flow(metadata), {0: metadata.follow_up()})
    request = Request.of(
        panel._roles, panel._schema, policies, arguments["eligible"], settings, arguments["modifiers"]
    )
    with ingested(panel, request, engine, messages, resumable=False) as (workspace, metadata):
        return metadata, prepare(workspace.shards, metadata, request, messages).enrolment
