"""Make the outputs from a fit, and print its summary."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import polars as pl

import lagcurve as lc
from lagcurve.cli.options import OutputOptions, number_or_text
from lagcurve.cli.outputs.files import STANDARD_OUTPUT, write_table
from lagcurve.cli.outputs.requests import (
    FIGURE_OUTPUTS,
    TABLE_OUTPUTS,
    bias_values,
    column_labels,
    policy_attributes,
    subgroup_rules,
    target_paths,
)
from lagcurve.results.inference.standard_errors import Confidence
from lagcurve.results.post_estimation.contrasts import contrasts, curves
from lagcurve.results.saving.atomic_write import replacing
from lagcurve.results.text import as_text, printable, table_text

_UNPRINTED = ("reference", "std_error", "band_low", "band_high", "band_p_value", "measure")


def write_outputs(fit: "lc.Fit", output: OutputOptions) -> None:
    """Write every table, figure and report that `output` asks for, save the fit, and print the summary."""
    targets, confidence = target_paths(output), Confidence(output.level, output.multiplier, output.draws)
    files = {option: path for option, path in targets.items() if path != STANDARD_OUTPUT}
    groups = fit._subgroups(subgroup_rules(output, fit._metadata.kept_columns))
    curve_table, contrast_table = curves(fit._contents, confidence, groups), None
    if output.contrasts or not output.quiet:
        contrast_table = contrasts(fit._contents, output.reference, output.scale, confidence, groups)
    # An odds ratio that only the primary outcome has is no reason to refuse its summary.
    comparable = output.scale != "odds_ratio" or all(
        each.bounded for each in fit._contents.metadata_by_outcome
    )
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
            if option in TABLE_OUTPUTS:
                write_table(producers[option]().lazy(), unfinished)
            elif option in FIGURE_OUTPUTS:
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
    by, end = subgroup_rules(output, fit._metadata.kept_columns), output.end and number_or_text(output.end)
    of_report: dict[str, Any] = {
        "title": output.title,
        "labels": column_labels(output),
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
        "bias_contrasts": partial(of_each, fit.sensitivity, bias=bias_values(output), decay=decay),
        "tipping_points": partial(of_each, fit.tipping_point, decay=decay),
        "regression": lambda: fit.regress(
            output.term,
            policies=policy_attributes(output) or None,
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
            others[0], reference, bias=bias_values(output) or None, decay=decay, level=level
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
    print(as_text(fit._metadata, curve_table, output.level))
    if contrast_table is not None:
        reference = contrast_table["reference"][0]
        print(f"\nThe {output.scale.replace('_', ' ')} of each policy against {reference!r}")
        print(table_text(contrast_table.drop("reference", "measure", strict=False)))
    if outcome_table is not None:
        print(f"\nEvery outcome\n{table_text(outcome_table.drop(_UNPRINTED, strict=False))}")
    if fit._tables.markov_check is not None:
        print(f"\nWhether one more lag would help\n{table_text(fit.markov_check())}")
