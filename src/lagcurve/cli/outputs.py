"""The tables, figures and report asked for on the command line: checked before the fit, and written after it."""

import sys
from collections.abc import Callable, Collection, Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

import lagcurve as lc
from lagcurve.cli.arguments import pairs
from lagcurve.cli.options import OutputOptions, Study, number_or_text, split
from lagcurve.cli.write_files import FIGURES, PAGES, STANDARD_OUTPUT, TABLES, check_targets, write_table
from lagcurve.errors import LagcurveError, listed, suggestion, warn
from lagcurve.estimators.methods.registry import method_for
from lagcurve.panel.schema.outcomes import RISKS
from lagcurve.results.inference.standard_errors import Confidence
from lagcurve.results.metadata import TIME_ZERO
from lagcurve.results.post_estimation.contrasts import contrasts, curves
from lagcurve.results.post_estimation.sensitivity import check_decay, checked_biases
from lagcurve.results.report.small_counts import require_min_count
from lagcurve.results.report.wording import period_length
from lagcurve.results.saving.atomic_write import replacing
from lagcurve.results.saving.save_load import MANIFEST, require_target
from lagcurve.results.subgroups.grouping import column_or_rule, names_read
from lagcurve.results.text import as_text, printable, table_text

_SENSITIVITY = ("bias_contrasts", "tipping_points", "plot_sensitivity")
_OF_OUTCOMES = ("outcomes", "plot_outcomes")
_OF_WEIGHTS = ("balance", "unit_weights", "plot_balance", "plot_overlap", "regression")
_UNPRINTED = ("reference", "std_error", "band_low", "band_high", "band_p_value", "measure")
_TABLES = (
    "out",
    "contrasts",
    "outcomes",
    "placebos",
    "hazard_ratios",
    "rates",
    "flow",
    "diagnostics",
    "balance",
    "unit_weights",
    "at_risk",
    "regression",
    *_SENSITIVITY[:2],
)
_FIGURES = (
    "plot",
    "plot_contrast",
    "plot_outcomes",
    "plot_diagnostics",
    "plot_balance",
    "plot_overlap",
    "plot_at_risk",
    _SENSITIVITY[2],
)
_FILES: dict[str, tuple[str, ...]] = dict.fromkeys(_TABLES, TABLES) | dict.fromkeys(_FIGURES, FIGURES)
_FILES["report"] = PAGES


def check_output(
    output: OutputOptions, inputs: Iterable[str], policies: list[str], method: str, sensitivity: bool
) -> None:
    """Refuse outputs that could not be written, or that a fit with these policies and settings could not give."""
    targets = _targets(output)
    check_targets(((option, path, _FILES[option]) for option, path in targets.items()), inputs)
    if output.save is not None:
        folder = require_target(output.save)
        inside = [path for path in targets.values() if path.resolve().parent == folder]
        if inside and inside != [STANDARD_OUTPUT] and not (folder / MANIFEST).exists():
            raise LagcurveError(f"A saved fit needs a folder of its own. Save it to {output.save / 'fit'}.")
    Confidence(output.level, output.multiplier, output.draws)
    for role, name in (
        ("reference", output.reference),
        *(("attribute's", each) for each in _attributes(output)),
    ):
        if name is not None and name not in policies:
            raise LagcurveError(f"The {role} {name!r} is not a policy. {suggestion(name, policies)}")
    if (
        targets.keys()
        & {"contrasts", "placebos", "hazard_ratios", "plot_contrast", *_OF_OUTCOMES, *_SENSITIVITY}
        and len(policies) < 2
    ):
        raise LagcurveError("A contrast needs two policies. Add another, such as natural.")
    for option in targets:
        if option in _SENSITIVITY and not sensitivity:
            raise LagcurveError(
                f"{option} needs a fit with a sensitivity analysis. Estimate with sensitivity."
            )
        if option in _OF_WEIGHTS and not method_for(method).uses_weights:
            raise LagcurveError(
                f'{option} needs weights, which g-computation does not have. Use method="sdr".'
            )
    _check_settings(output)


def _check_settings(output: OutputOptions) -> None:
    check_decay(output.decay)
    if output.bias_contrasts and not output.bias:
        raise LagcurveError("bias_contrasts needs the values of bias, such as --bias 0,0.1,0.2.")
    if output.bias:
        checked_biases(_biases(output))
        if not (output.bias_contrasts or output.plot_sensitivity):
            raise LagcurveError(
                "bias is for bias_contrasts or plot_sensitivity. Name a file for one of them."
            )
    if output.end is not None and not _targets(output).keys() & {"hazard_ratios", "rates", *_OF_OUTCOMES}:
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
    _labels(output)
    if output.period is not None:
        period_length(output.period)
    if output.min_count is not None:
        require_min_count(output.min_count)
        if others := [
            option for option in (*_targets(output), *["save"] * bool(output.save)) if option != "report"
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
        read for part in _by(output, columns) or () for read in names_read(column_or_rule(part, columns))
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


def _by(output: OutputOptions, columns: Collection[str]) -> list[str] | None:
    """The columns and rules of `by`. An item that lists several of `columns` with commas is split into them."""
    parts = (
        [text] if text in columns or not set(split(text)) <= set(columns) else split(text)
        for text in output.by
    )
    return [part for each in parts for part in each] or None


def _labels(output: OutputOptions) -> dict[str, str]:
    return pairs("labels", "sbp=blood pressure", output.labels)


def _targets(output: OutputOptions) -> dict[str, Path]:
    """The path of each output that is asked for, by option."""
    return {option: path for option in _FILES if (path := getattr(output, option)) is not None}


def _biases(output: OutputOptions) -> list[Any]:
    return list(map(number_or_text, output.bias))


def _attributes(output: OutputOptions) -> dict[str, dict[str, Any]]:
    """Parse each POLICY.NAME=VALUE into the `policies` argument of `Fit.regress`."""
    attributes: dict[str, dict[str, Any]] = {}
    for text in output.attribute:
        whose, _, value = text.rpartition("=")
        policy, _, name = whose.rpartition(".")
        if not (policy and name and value) or name in attributes.setdefault(policy, {}):
            raise LagcurveError(
                f"Cannot read attribute {text!r}. Write POLICY.NAME=VALUE, such as half.dose=0.5, once for each."
            )
        attributes[policy][name] = number_or_text(value)
    return attributes


def write_outputs(fit: "lc.Fit", output: OutputOptions) -> None:
    """Write every table, figure and report that `output` asks for, save the fit, and print the summary."""
    targets, confidence = _targets(output), Confidence(output.level, output.multiplier, output.draws)
    files = {option: path for option, path in targets.items() if path != STANDARD_OUTPUT}
    groups = fit._subgroups(_by(output, fit._description.kept_columns))
    curve_table, contrast_table = curves(fit._contents, confidence, groups), None
    if output.contrasts or not output.quiet:
        contrast_table = contrasts(fit._contents, output.reference, output.scale, confidence, groups)
    # An odds ratio that only the primary outcome has is no reason to refuse its summary.
    comparable = output.scale != "odds_ratio" or all(each.bounded for each in fit._contents.descriptions)
    summarised = contrast_table is not None and not output.quiet and bool(fit._further) and comparable
    outcome_table = _outcomes(fit, output) if output.outcomes or summarised else None
    producers = _producers(fit, output)
    producers.update(
        out=lambda: curve_table, contrasts=lambda: contrast_table, outcomes=lambda: outcome_table
    )
    # No file takes its place until all of them are complete.
    with ExitStack() as stack:
        printed = [producers[option]() for option in targets.keys() - files.keys()]
        for option, path in files.items():
            unfinished = stack.enter_context(replacing(path))
            if option in _TABLES:
                write_table(producers[option]().lazy(), unfinished)
            elif option in _FIGURES:
                producers[option]().savefig(unfinished, dpi=200)
            else:
                producers[option](unfinished)
        if output.save is not None:
            fit.save(output.save)

    for table in printed:
        write_table(table.lazy(), STANDARD_OUTPUT)
    if not output.quiet:
        if not printed:
            _print_summary(fit, curve_table, contrast_table, outcome_table, output)
        for path in (*files.values(), *filter(None, [output.save])):
            print(f"Wrote {printable(str(path))}", file=sys.stderr)


def _producers(fit: "lc.Fit", output: OutputOptions) -> dict[str, Callable[..., Any]]:
    """For each output option, a function that makes its table or figure, or writes the report."""
    reference, level, decay = fit._contents.reference(output.reference), output.level, output.decay
    others = [name for name in fit.policies if name != reference]
    by, end = _by(output, fit._description.kept_columns), output.end and number_or_text(output.end)
    of_report: dict[str, Any] = {
        "title": output.title,
        "labels": _labels(output),
        "period": output.period,
        "min_count": output.min_count,
    }

    def of_each(question: Callable[..., pl.DataFrame], **options: Any) -> pl.DataFrame:
        return pl.concat(question(name, reference, level=level, by=by, **options) for name in others)

    return {
        "placebos": partial(
            of_each, fit.placebo, scale=output.scale, multiplier=output.multiplier, draws=output.draws
        ),
        "hazard_ratios": partial(of_each, fit.hazard_ratio, end=end),
        "rates": partial(fit.rates, end=end, by=by, level=level),
        "flow": fit.flow,
        "diagnostics": fit.diagnostics,
        "balance": fit.balance,
        "unit_weights": fit.weights,
        "at_risk": fit.at_risk,
        "bias_contrasts": partial(of_each, fit.sensitivity, bias=_biases(output), decay=decay),
        "tipping_points": partial(of_each, fit.tipping_point, decay=decay),
        "regression": lambda: fit.regress(
            output.term,
            policies=_attributes(output) or None,
            reference=reference if output.regress_contrasts else None,
            link=output.link,
            level=level,
        ),
        "plot": partial(fit.plot, level=level, by=by),
        "plot_contrast": partial(fit.plot_contrast, reference, scale=output.scale, level=level),
        "plot_outcomes": lambda: fit.plot_outcomes(
            others[0], reference, time=end, scale=output.scale, level=level
        ),
        "plot_diagnostics": fit.plot_diagnostics,
        "plot_balance": fit.plot_balance,
        "plot_overlap": fit.plot_overlap,
        "plot_at_risk": fit.plot_at_risk,
        "plot_sensitivity": lambda: fit.plot_sensitivity(
            others[0], reference, bias=_biases(output) or None, decay=decay, level=level
        ),
        "report": partial(
            fit.report, reference=reference, scale=output.scale, level=level, decay=decay, by=by, **of_report
        ),
    }


def _outcomes(fit: "lc.Fit", output: OutputOptions) -> pl.DataFrame:
    """`Fit.outcomes` for each policy against the reference, as one table."""
    reference, time = fit._contents.reference(output.reference), output.end and number_or_text(output.end)
    options: dict[str, Any] = {
        name: getattr(output, name) for name in ("scale", "level", "multiplier", "draws")
    }
    return pl.concat(
        fit.outcomes(name, reference, time=time, **options) for name in fit.policies if name != reference
    )


def _print_summary(
    fit: "lc.Fit",
    curve_table: pl.DataFrame,
    contrast_table: pl.DataFrame | None,
    outcome_table: pl.DataFrame | None,
    output: OutputOptions,
) -> None:
    print(as_text(fit._description, curve_table, output.level))
    if contrast_table is not None:
        reference = contrast_table["reference"][0]
        print(f"\nThe {output.scale.replace('_', ' ')} of each policy against {reference!r}")
        print(table_text(contrast_table.drop("reference", "measure", strict=False)))
    if outcome_table is not None:
        print(f"\nEvery outcome\n{table_text(outcome_table.drop(_UNPRINTED, strict=False))}")
    if fit._tables.markov_check is not None:
        print(f"\nWhether one more lag would help\n{table_text(fit.markov_check())}")
