"""The tables, figures and report asked for on the command line: checked before the fit, and written after it."""

import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

import lagcurve as lc
from lagcurve.cli.options import OutputOptions, number_or_text
from lagcurve.cli.write_files import FIGURES, PAGES, STANDARD_OUTPUT, TABLES, check_targets, write_table
from lagcurve.errors import LagcurveError, suggestion
from lagcurve.estimators.methods.registry import method_for
from lagcurve.results.inference.standard_errors import Confidence
from lagcurve.results.post_estimation.contrasts import contrasts, curves
from lagcurve.results.post_estimation.sensitivity import check_decay, checked_biases
from lagcurve.results.saving.atomic_write import replacing
from lagcurve.results.saving.save_load import MANIFEST, require_target
from lagcurve.results.text import as_text, printable, table_text

_SENSITIVITY = ("bias_contrasts", "tipping_points", "plot_sensitivity")
_OF_WEIGHTS = ("balance", "unit_weights", "plot_balance", "plot_overlap", "regression")
_TABLES = (
    "out",
    "contrasts",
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
    if targets.keys() & {"contrasts", "plot_contrast", *_SENSITIVITY} and len(policies) < 2:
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
    described = output.term or output.attribute or output.regress_contrasts or output.link != "identity"
    if described and not output.regression:
        raise LagcurveError(
            "A regression is described but has nowhere to go. Add --regression with a file, or -."
        )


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
    targets, confidence = _targets(output), Confidence(output.level, output.multiplier, output.draws)
    files = {option: path for option, path in targets.items() if path != STANDARD_OUTPUT}
    curve_table, contrast_table = curves(fit._contents, confidence, output.by), None
    if output.contrasts or not output.quiet:
        contrast_table = contrasts(fit._contents, output.reference, output.scale, confidence, output.by)
    producers = _producers(fit, output)
    producers.update(out=lambda: curve_table, contrasts=lambda: contrast_table)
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
            _print_summary(fit, curve_table, contrast_table, output)
        for path in (*files.values(), *filter(None, [output.save])):
            print(f"Wrote {printable(str(path))}", file=sys.stderr)


def _producers(fit: "lc.Fit", output: OutputOptions) -> dict[str, Callable[..., Any]]:
    """For each output option, a function that makes its table or figure, or writes the report."""
    reference, level, decay = fit._contents.reference(output.reference), output.level, output.decay
    others = [name for name in fit.policies if name != reference]

    def of_each(question: Callable[..., pl.DataFrame], **options: Any) -> pl.DataFrame:
        return pl.concat(question(name, reference, decay=decay, level=level, **options) for name in others)

    return {
        "diagnostics": fit.diagnostics,
        "balance": fit.balance,
        "unit_weights": fit.weights,
        "at_risk": fit.at_risk,
        "bias_contrasts": partial(of_each, fit.sensitivity, bias=_biases(output)),
        "tipping_points": partial(of_each, fit.tipping_point),
        "regression": lambda: fit.regress(
            output.term,
            policies=_attributes(output) or None,
            reference=reference if output.regress_contrasts else None,
            link=output.link,
            level=level,
        ),
        "plot": partial(fit.plot, level=level, by=output.by),
        "plot_contrast": partial(fit.plot_contrast, reference, scale=output.scale, level=level),
        "plot_diagnostics": fit.plot_diagnostics,
        "plot_balance": fit.plot_balance,
        "plot_overlap": fit.plot_overlap,
        "plot_at_risk": fit.plot_at_risk,
        "plot_sensitivity": lambda: fit.plot_sensitivity(
            others[0], reference, bias=_biases(output) or None, decay=decay, level=level
        ),
        "report": partial(fit.report, reference=reference, scale=output.scale, level=level, decay=decay),
    }


def _print_summary(
    fit: "lc.Fit", curve_table: pl.DataFrame, contrast_table: pl.DataFrame | None, output: OutputOptions
) -> None:
    print(as_text(fit._description, curve_table, output.level))
    if contrast_table is not None:
        reference = contrast_table["reference"][0]
        print(f"\nThe {output.scale.replace('_', ' ')} of each policy against {reference!r}")
        print(table_text(contrast_table.drop("reference", "measure", strict=False)))
    if fit._tables.markov_check is not None:
        print(f"\nWhether one more lag would help\n{table_text(fit.markov_check())}")
