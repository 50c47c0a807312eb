"""Check a panel and its policies as `estimate` does before it fits a model."""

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
    """Check the panel and policies under these `arguments` of `estimate`, and return its metadata and enrolment.

    The arguments that only concern fitting, such as `learner` and `folds`, are not checked.
    """
    if not policies and arguments["eligible"] is None:
        metadata = panel._facts(panel._roles, engine, messages)
        return metadata, Enrolment(panel_flow(metadata), {0: metadata.follow_up()})
    asked = {
        name: arguments[name] for name in ("seed", "follow_up", "times", "sensitivity", "starts", "placebo")
    }
    settings = Settings(
        choose("linear"), method_for(arguments["method"], arguments["weighting"]), folds=1, **asked
    )
    request = Request.of(
        panel._roles, panel._schema, policies, arguments["eligible"], settings, arguments["modifiers"]
    )
    with ingested(panel, request, engine, messages, resumable=False) as (workspace, metadata):
        return metadata, prepare(workspace.shards, metadata, request, messages).enrolment
