"""What the commands do with a study."""

import sys
from pathlib import Path

import polars as pl

import lagcurve as lc
from lagcurve.cli.arguments import estimate_arguments, make_engine, make_panel
from lagcurve.cli.options import EngineOptions, FileOptions, OutputOptions, PeriodOptions, Study
from lagcurve.cli.outputs.files import STANDARD_OUTPUT, TABLES, check_targets, write_table
from lagcurve.cli.periods.arguments import input_paths, make_periods
from lagcurve.cli.policy_parser import make_policies
from lagcurve.engine.interface import Engine
from lagcurve.errors import LagcurveError, Messages, counted
from lagcurve.panel.rows.flow import flow_lines
from lagcurve.panel.schema.roles import role_of
from lagcurve.results.saving.atomic_write import replacing
from lagcurve.results.text import printable, table_text


def run_study(study: Study) -> None:
    """Estimate the study's curves, and write its outputs."""
    from lagcurve.cli.outputs.write import write_outputs

    if not study.policies:
        raise LagcurveError(
            "There is no policy to estimate. Add some, such as --policy natural --policy always=1, or in a study "
            "file under [policies]."
        )
    engine, panel, policies = _open_study(study)
    fit = lc.estimate(panel, policies, engine=engine, **estimate_arguments(study.estimate))
    write_outputs(fit, study.output)


def check_study(study: Study) -> None:
    """Validate the study without fitting, and print its columns and follow-up."""
    from lagcurve.cli.check import checked

    engine, panel, policies = _open_study(study)
    messages = Messages()
    metadata, enrolment = checked(panel, policies, estimate_arguments(study.estimate), engine, messages)

    columns = []
    for column, name in metadata.roles.names.items():
        role = role_of(column)
        if role == "time" and metadata.roles.timeless:
            continue
        kind = {each.column: each.type for each in metadata.outcomes}.get(column)
        if role == "treatment":
            kind = "discrete" if column in metadata.levels else "continuous"
        described = f"{role} ({kind})" if kind else role
        columns.append((name, described, str(panel._schema[name].base_type())))
    sizes = {"unit": metadata.units, "row": metadata.rows, "time": metadata.schedule.steps}
    print(", ".join(counted(count, noun) for noun, count in sizes.items()), end=".\n\n")
    print(table_text(pl.DataFrame(columns, ["column", "role", "read as"], orient="row")), end="\n\n")
    for line in flow_lines(enrolment.flow) if len(enrolment.flow) > 1 else ():
        print(printable(line))
    print(table_text(enrolment.follow_up[0]))
    for note in messages.notes:
        print(f"Note: {printable(note)}", file=sys.stderr)


def write_lagged(study: Study, out: Path) -> None:
    check_targets([("out", out, TABLES)], input_paths(study.data, study.periods, study.file))
    engine = make_engine(study.engine)
    _write_atomically(make_panel(study, engine).lagged(engine=engine), out)


def write_periods(
    data: str, id: str, options: PeriodOptions, file: FileOptions, engine: EngineOptions, out: Path
) -> None:
    check_targets([("out", out, TABLES)], input_paths(data, options, file))
    _write_atomically(make_periods(data, id, options, file, make_engine(engine)), out)


def _write_atomically(table: pl.LazyFrame, out: Path) -> None:
    """Write a table so that its file appears only once it is complete."""
    if out == STANDARD_OUTPUT:
        write_table(table, out)
        return
    with replacing(out) as partial:
        write_table(table, partial)


def combine_fits(folders: tuple[Path, ...], output: OutputOptions) -> None:
    from lagcurve.cli.outputs.checks import check_output
    from lagcurve.cli.outputs.write import write_outputs

    fit = lc.combine(map(lc.load, folders))
    if output.save is not None and output.save.resolve() in [folder.resolve() for folder in folders]:
        raise LagcurveError(
            f"save would replace {output.save}, which is one of the fits. Choose another folder."
        )
    check_output(output, [], fit.policies, fit._metadata.method, fit._metadata.sensitivity)
    write_outputs(fit, output)


def _open_study(study: Study) -> tuple[Engine, lc.Panel, dict[str, lc.Policy]]:
    """Make the study's engine, panel and policies, once the outputs that it asks for are known to be possible."""
    from lagcurve.cli.outputs.checks import check_output, check_outputs_against_study

    output, names = study.output, [name for name, _ in study.policies]
    inputs = input_paths(study.data, study.periods, study.file)
    check_output(output, inputs, names, study.estimate.method, study.estimate.sensitivity)
    check_outputs_against_study(study)
    engine = make_engine(study.engine)
    panel = make_panel(study, engine)
    return engine, panel, make_policies(study.policies, panel)
