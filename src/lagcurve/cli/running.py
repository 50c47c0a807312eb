"""What the commands do with a study."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import polars as pl

import lagcurve as lc
from lagcurve.cli.building import estimate_arguments, make_engine, make_panel
from lagcurve.cli.options import OutputOptions, Study
from lagcurve.cli.policies import make_policies
from lagcurve.cli.writing import FIGURES, PAGES, STANDARD_OUTPUT, TABLES, check_targets, write_table
from lagcurve.errors import LagcurveError, Remarks, counted, suggestion
from lagcurve.policies.binding import bind
from lagcurve.policies.drafts import draft_policies
from lagcurve.results.output import replacing
from lagcurve.results.text import as_text, printable, table_text

_FILES: dict[str, tuple[str, ...]] = dict.fromkeys(("out", "contrasts", "diagnostics"), TABLES) | {
    "report": PAGES
}
_FILES |= dict.fromkeys(("plot", "plot_contrast", "plot_diagnostics"), FIGURES)


def run_study(study: Study) -> None:
    if not study.policies:
        raise LagcurveError(
            "There is no policy to estimate. Add some, such as --policy natural --policy always=1, or in a study "
            "file under [policies]."
        )
    _check_output(study)
    engine, panel = make_engine(study.engine), make_panel(study)
    policies = make_policies(study.policies, panel)
    _write(lc.estimate(panel, policies, engine=engine, **estimate_arguments(study.estimate)), study.output)


def check_study(study: Study) -> None:
    _check_output(study)
    engine, panel, remarks = make_engine(study.engine), make_panel(study), Remarks()
    drafts, roles = draft_policies(make_policies(study.policies, panel), panel._roles, panel._schema)
    survey = panel._survey(roles, engine, remarks)
    for each in drafts:
        bind(each, survey)

    columns = []
    for column, name in survey.roles.names.items():
        role = column.split("_")[0]
        kind = {
            "outcome": survey.outcome_type,
            "treatment": "discrete" if column in survey.levels else "continuous",
        }
        described = f"{role} ({kind[role]})" if role in kind else role
        columns.append((name, described, str(panel._schema[name].base_type())))
    print(
        f"{counted(survey.units, 'unit')}, {counted(survey.rows, 'row')}, {counted(survey.schedule.steps, 'time')}.\n"
    )
    print(table_text(pl.DataFrame(columns, ["column", "role", "read as"], orient="row")), end="\n\n")
    print(table_text(survey.follow_up()))
    for note in remarks.notes:
        print(f"Note: {printable(note)}", file=sys.stderr)


def write_lagged(study: Study, out: Path) -> None:
    check_targets([("out", out, TABLES)], study.data)
    lagged = make_panel(study).lagged(engine=make_engine(study.engine))
    if out == STANDARD_OUTPUT:
        write_table(lagged, out)
        return
    with replacing(out) as partial:
        write_table(lagged, partial)


def _targets(output: OutputOptions) -> dict[str, Path]:
    return {option: path for option in _FILES if (path := getattr(output, option)) is not None}


def _check_output(study: Study) -> None:
    from lagcurve.results.inference import Confidence
    from lagcurve.results.storage import MANIFEST, require_target

    output, names = study.output, [name for name, _ in study.policies]
    check_targets(((option, path, _FILES[option]) for option, path in _targets(output).items()), study.data)
    if output.save is not None:
        folder = require_target(output.save)
        inside = [path for path in _targets(output).values() if path.resolve().parent == folder]
        if inside and inside != [STANDARD_OUTPUT] and not (folder / MANIFEST).exists():
            raise LagcurveError(f"A saved fit needs a folder of its own. Save it to {output.save / 'fit'}.")
    Confidence(output.level, output.multiplier, output.draws)
    if output.reference is not None and output.reference not in names:
        raise LagcurveError(
            f"The reference {output.reference!r} is not a policy. {suggestion(output.reference, names)}"
        )
    if (output.contrasts or output.plot_contrast) and len(names) < 2:
        raise LagcurveError("A contrast needs two policies. Add another, such as natural.")
    if output.by is not None and output.by not in study.panel.baseline:
        raise LagcurveError(f"by={output.by!r} must be one of the baseline columns. List it there.")


def _write(fit: "lc.Fit", output: OutputOptions) -> None:
    targets = _targets(output)
    asked: dict[str, Any] = {name: getattr(output, name) for name in ("level", "by", "multiplier", "draws")}
    curves = fit.curves(**asked)
    contrasts = None
    if output.reference is not None or output.contrasts or output.plot_contrast or not output.quiet:
        contrasts = fit._contrasts(output.reference, scale=output.scale, **asked)
    tables = {"out": curves, "contrasts": contrasts, "diagnostics": fit.diagnostics()}
    figures = {
        "plot": lambda: fit.plot(level=output.level, by=output.by),
        "plot_contrast": lambda: fit.plot_contrast(
            fit._reference(output.reference), scale=output.scale, level=output.level
        ),
        "plot_diagnostics": fit.plot_diagnostics,
    }
    files = {option: path for option, path in targets.items() if path != STANDARD_OUTPUT}
    # No file takes its place until all of them are complete.
    with ExitStack() as stack:
        for option, path in files.items():
            partial = stack.enter_context(replacing(path))
            if (table := tables.get(option)) is not None:
                write_table(table.lazy(), partial)
            elif option in figures:
                figures[option]().savefig(partial, dpi=200)
            else:
                fit.report(partial, reference=output.reference, scale=output.scale, level=output.level)
        if output.save is not None:
            fit.save(output.save)

    for option in targets.keys() - files.keys():
        if (table := tables[option]) is not None:
            write_table(table.lazy(), STANDARD_OUTPUT)
    if not output.quiet:
        if files == targets:
            _print_summary(fit, curves, contrasts, output)
        for path in (*files.values(), *filter(None, [output.save])):
            print(f"Wrote {printable(str(path))}", file=sys.stderr)


def _print_summary(
    fit: "lc.Fit", curves: pl.DataFrame, contrasts: pl.DataFrame | None, output: OutputOptions
) -> None:
    print(as_text(fit._description, curves, output.level))
    if contrasts is not None:
        reference = contrasts["reference"][0]
        print(f"\nThe {output.scale.replace('_', ' ')} of each policy against {reference!r}")
        print(table_text(contrasts.drop("reference", "measure", strict=False)))
    if fit._tables.markov_check is not None:
        print(f"\nWhether one more lag would help\n{table_text(fit.markov_check())}")
