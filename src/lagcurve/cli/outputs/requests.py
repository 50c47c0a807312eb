"""Which outputs are asked for, and their options as arguments of `Fit`."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from lagcurve.cli.arguments import pairs
from lagcurve.cli.options import OutputOptions, number_or_text, split
from lagcurve.cli.outputs.files import FIGURES, PAGES, TABLES
from lagcurve.errors import LagcurveError

SENSITIVITY_OUTPUTS = ("bias_contrasts", "tipping_points", "plot_sensitivity")
OUTCOME_OUTPUTS = ("outcomes", "plot_outcomes")
WEIGHT_OUTPUTS = ("balance", "unit_weights", "plot_balance", "plot_overlap", "regression")
TABLE_OUTPUTS = (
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
    *SENSITIVITY_OUTPUTS[:2],
)
FIGURE_OUTPUTS = (
    "plot",
    "plot_contrast",
    "plot_outcomes",
    "plot_diagnostics",
    "plot_balance",
    "plot_overlap",
    "plot_at_risk",
    SENSITIVITY_OUTPUTS[2],
)
FILE_TYPES: dict[str, tuple[str, ...]] = dict.fromkeys(TABLE_OUTPUTS, TABLES) | dict.fromkeys(
    FIGURE_OUTPUTS, FIGURES
)
FILE_TYPES["report"] = PAGES


def subgroup_rules(output: OutputOptions, columns: Collection[str]) -> list[str] | None:
    """The columns and rules of `by`. An item that lists several of `columns` with commas is split into them."""
    parts = (
        [text] if text in columns or not set(split(text)) <= set(columns) else split(text)
        for text in output.by
    )
    return [part for each in parts for part in each] or None


def column_labels(output: OutputOptions) -> dict[str, str]:
    return pairs("labels", "sbp=blood pressure", output.labels)


def target_paths(output: OutputOptions) -> dict[str, Path]:
    """The path of each output that is asked for, by option."""
    return {option: path for option in FILE_TYPES if (path := getattr(output, option)) is not None}


def bias_values(output: OutputOptions) -> list[Any]:
    return list(map(number_or_text, output.bias))


def policy_attributes(output: OutputOptions) -> dict[str, dict[str, Any]]:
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
