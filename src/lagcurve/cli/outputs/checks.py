"""Refuse outputs that could not be made, before anything is fitted."""

from collections.abc import Iterable

from lagcurve.cli.options import OutputOptions, Study
from lagcurve.cli.outputs.files import STANDARD_OUTPUT, check_targets
from lagcurve.cli.outputs.requests import (
    FILE_TYPES,
    OUTCOME_OUTPUTS,
    SENSITIVITY_OUTPUTS,
    WEIGHT_OUTPUTS,
    bias_values,
    column_labels,
    policy_attributes,
    subgroup_rules,
    target_paths,
)
from lagcurve.errors import LagcurveError, listed, suggestion, warn
from lagcurve.estimators.methods.registry import method_for
from lagcurve.panel.schema.outcomes import RISKS
from lagcurve.results.inference.standard_errors import Confidence
from lagcurve.results.metadata import TIME_ZERO
from lagcurve.results.post_estimation.sensitivity import check_decay, checked_biases
from lagcurve.results.report.small_counts import require_min_count
from lagcurve.results.report.wording import period_length
from lagcurve.results.saving.save_load import MANIFEST, require_target
from lagcurve.results.subgroups.grouping import column_or_rule, names_read


def check_output(
    output: OutputOptions, inputs: Iterable[str], policies: list[str], method: str, sensitivity: bool
) -> None:
    """Refuse outputs that could not be written, or that a fit with these policies and settings could not give."""
    targets = target_paths(output)
    check_targets(((option, path, FILE_TYPES[option]) for option, path in targets.items()), inputs)
    if output.save is not None:
        folder = require_target(output.save)
        inside = [path for path in targets.values() if path.resolve().parent == folder]
        if inside and inside != [STANDARD_OUTPUT] and not (folder / MANIFEST).exists():
            raise LagcurveError(f"A saved fit needs a folder of its own. Save it to {output.save / 'fit'}.")
    Confidence(output.level, output.multiplier, output.draws)
    for role, name in (
        ("reference", output.reference),
        *(("attribute's", each) for each in policy_attributes(output)),
    ):
        if name is not None and name not in policies:
            raise LagcurveError(f"The {role} {name!r} is not a policy. {suggestion(name, policies)}")
    if (
        targets.keys()
        & {"contrasts", "placebos", "hazard_ratios", "plot_contrast", *OUTCOME_OUTPUTS, *SENSITIVITY_OUTPUTS}
        and len(policies) < 2
    ):
        raise LagcurveError("A contrast needs two policies. Add another, such as natural.")
    for option in targets:
        if option in SENSITIVITY_OUTPUTS and not sensitivity:
            raise LagcurveError(
                f"{option} needs a fit with a sensitivity analysis. Estimate with sensitivity."
            )
        if option in WEIGHT_OUTPUTS and not method_for(method).uses_weights:
            raise LagcurveError(
                f'{option} needs weights, which g-computation does not have. Use method="sdr".'
            )
    _check_settings(output)


def _check_settings(output: OutputOptions) -> None:
    check_decay(output.decay)
    if output.bias_contrasts and not output.bias:
        raise LagcurveError("bias_contrasts needs the values of bias, such as --bias 0,0.1,0.2.")
    if output.bias:
        checked_biases(bias_values(output))
        if not (output.bias_contrasts or output.plot_sensitivity):
            raise LagcurveError(
                "bias is for bias_contrasts or plot_sensitivity. Name a file for one of them."
            )
    if output.end is not None and not target_paths(output).keys() & {
        "hazard_ratios",
        "rates",
        *OUTCOME_OUTPUTS,
    }:
        raise LagcurveError("end is for hazard_ratios, rates or outcomes. Name a file for one of them.")
    _check_report(output)
    described = output.term or output.attribute or output.regress_contrasts or output.link != "identity"
    if described and not output.regression:
        raise LagcurveError(
            "A regression is described but has nowhere to go. Add --regression with a file, or -."
        )


def _check_report(output: OutputOptions) -> None:
    given = [
        name for name in ("title", "labels", "period", "min_count") if getattr(output, name) not in (None, ())
    ]
    if given and not output.report:
        raise LagcurveError(f"{given[0]} is for the report. Name a file for it, as in --report report.html.")
    column_labels(output)
    if output.period is not None:
        period_length(output.period)
    if output.min_count is not None:
        require_min_count(output.min_count)
        if others := [
            option for option in (*target_paths(output), *["save"] * bool(output.save)) if option != "report"
        ]:
            warn(f"min_count protects the report alone. {listed(others)} may hold small counts and ids.")


def check_outputs_against_study(study: Study) -> None:
    """Refuse, before the fit, the outputs that need other roles or settings than the study has."""
    output, panel, estimate = study.output, study.panel, study.estimate
    kept = [
        *panel.baseline,
        *estimate.modifiers,
        *[TIME_ZERO] * ((panel.time or "time") in estimate.modifiers),
    ]
    columns = [*kept, *panel.covariates, *panel.treatment]
    for read in (
        read
        for part in subgroup_rules(output, columns) or ()
        for read in names_read(column_or_rule(part, columns))
    ):
        if read in panel.treatment:
            raise LagcurveError(
                f"by={read!r} is the treatment, and subgroups must be fixed before it; a baseline copy of it would "
                f"bias the fit. For the effect on the treated, give eligible a rule that reads the treatment."
            )
        if read not in kept:
            raise LagcurveError(
                f"by={read!r} must be one of the baseline columns. List it there or, if it varies, in modifiers."
            )
    if output.placebos and not estimate.placebo:
        raise LagcurveError(
            "placebos needs the number of periods before time zero. Add it, as in --placebo 3."
        )
    if (output.hazard_ratios or output.rates) and (
        panel.outcome_type not in RISKS or estimate.starts == "all"
    ):
        raise LagcurveError(
            "Hazard ratios and rates need the time to an event, in one population. Use outcome_type survival or "
            "event, and starts complete, or contrasts with scale ratio."
        )
