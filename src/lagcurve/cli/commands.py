"""The commands' arguments and help."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from lagcurve.cli.options import (
    OUTPUT,
    PERIODS,
    POLICIES,
    EngineOptions,
    EstimateOptions,
    FileOptions,
    Flag,
    OutputOptions,
    PanelOptions,
    PeriodOptions,
    Repeated,
    ReshapeOptions,
    Study,
)
from lagcurve.cli.policy_parser import name_and_rule
from lagcurve.cli.run import check_study, combine_fits, run_study, write_lagged, write_periods
from lagcurve.cli.study_file import read_study

Data = Annotated[
    str,
    Parameter(
        name="FILE",
        help="A file, glob or folder: CSV or other delimited text, Parquet, Arrow, JSON Lines, Excel, Stata, SAS "
        "or SPSS. With --database, a table or a SELECT.",
    ),
]
Out = Annotated[
    Path,
    Parameter(
        group=OUTPUT,
        allow_leading_hyphen=True,
        help="The file to write: .csv, .tsv, .parquet, .arrow or .jsonl; or - for CSV on standard output.",
    ),
]
Policies = Annotated[
    Repeated,
    Parameter(
        group=POLICIES,
        help="NAME=RULE; repeat it for each policy. A rule is natural; a value, such as 1 or yes; shift(-1, "
        "lower=0), scale(0.5), ipsi(2) or delay(3); or an SQL expression over the row, such as CASE WHEN cd4 < 350 "
        'THEN 1 ELSE "art[t-1]" END. Add .at(1980, 1981) to act at those times only, or .during(1, 3) to act in '
        "those periods since time zero.",
    ),
]


def estimate(
    data: Data,
    /,
    *,
    panel: PanelOptions,
    policy: Policies = (),
    options: EstimateOptions = Study.estimate,
    output: OutputOptions = Study.output,
    file: FileOptions = Study.file,
    reshape: ReshapeOptions = Study.reshape,
    engine: EngineOptions = Study.engine,
) -> None:
    r"""Estimate the mean outcome at every time under each policy.

    For example:

    ```
    lagcurve estimate wages.csv --id nr --time year --treatment union \
        --outcome wage --outcome-timing after --baseline educ,black \
        --policy natural --policy always=1 --report report.html
    ```
    """
    run_study(Study(data, panel, tuple(map(name_and_rule, policy)), file, reshape, options, output, engine))


def run(study: Path, /, *, check: Flag = False, engine: EngineOptions = Study.engine) -> None:
    """Run the analysis that a TOML study file describes.

    The file has a line data = "wages.csv", then the tables [panel], [policies], [estimate], [output], [file],
    [reshape] and [engine]. Their keys are the flags of estimate, with underscores; [policies] has a line
    NAME = "RULE" for each policy. A table [periods] has the flags of periods, and splits the data first; [codes]
    has its code lists. Paths start from the file's folder. Engine flags, if any are given, take the place of the
    whole table [engine].

    Args:
        study: The study file.
        check: Validate and summarise only, and fit nothing.
    """
    described = read_study(study)
    if engine != Study.engine:
        described = replace(described, engine=engine)
    (check_study if check else run_study)(described)


def combine(*fits: Path, output: OutputOptions = Study.output) -> None:
    """Pool saved fits to imputed copies of one panel by Rubin's rules, and write what estimate would.

    Args:
        fits: The folders that --save wrote, two or more.
    """
    combine_fits(fits, output)


def check(
    data: Data,
    /,
    *,
    panel: PanelOptions,
    policy: Policies = (),
    file: FileOptions = Study.file,
    reshape: ReshapeOptions = Study.reshape,
    engine: EngineOptions = Study.engine,
) -> None:
    """Validate a panel, and show how its columns were read and its follow-up. Fits nothing."""
    check_study(Study(data, panel, tuple(map(name_and_rule, policy)), file, reshape, engine=engine))


def lag(
    data: Data,
    /,
    *,
    panel: PanelOptions,
    out: Out,
    file: FileOptions = Study.file,
    reshape: ReshapeOptions = Study.reshape,
    engine: EngineOptions = Study.engine,
) -> None:
    """Write the rows under study, sorted, with lags called name[t-1], name[t-2], ..."""
    write_lagged(Study(data, panel, file=file, reshape=reshape, engine=engine), out)


def periods(
    data: Data,
    /,
    *,
    id: Annotated[str, Parameter(group=PERIODS, help="The column that identifies a unit, in every table.")],
    options: PeriodOptions = Study.periods,
    out: Out,
    file: FileOptions = Study.file,
    engine: EngineOptions = Study.engine,
) -> None:
    r"""Split follow-up into periods, join other records to them, and write a row for each unit and period.

    For example:

    ```
    lagcurve periods people.csv --id id --start entered --end left \
        --every 1mo --events died --join readings=labs.csv,time=day \
        --out periods.parquet
    ```
    """
    write_periods(data, id, options, file, engine, out)
