"""The options of the commands. Each class is a group of flags and a table of a study file; its docstring is help."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter, Token

from lagcurve.estimators.methods.registry import choices

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def number_or_text(text: str) -> Any:
    """The int or float that the text spells, or else the text itself."""
    if not NUMBER.fullmatch(text) or len(text) > 100:
        return text
    return int(text) if text.lstrip("+-").isdigit() else float(text)


def split(text: str) -> list[str]:
    """Split a list at its commas. An item that has a comma goes in double quotes."""
    return [item.strip() for item in next(csv.reader([text], skipinitialspace=True), [])]


def _split_tokens(_: object, tokens: Sequence[Token]) -> tuple[str, ...]:
    return tuple(item for token in tokens for item in split(token.value))


def _whole_tokens(_: object, tokens: Sequence[Token]) -> tuple[str, ...]:
    return tuple(token.value for token in tokens)


Items = Annotated[tuple[str, ...], Parameter(converter=_split_tokens, negative=(), show_default=False)]
Repeated = Annotated[tuple[str, ...], Parameter(converter=_whole_tokens, negative=(), show_default=False)]
Target = Annotated[Path | None, Parameter(allow_leading_hyphen=True)]
NOT_GIVEN = ("",)
"""The default of a list option that must tell being left out from being given as an empty list."""
Flag = Annotated[bool, Parameter(negative=(), show_default=False)]

COLUMNS, PERIODS, POLICIES, ESTIMATION, OUTPUT, READING, RESHAPING, ENGINE = map(
    Group.create_ordered,
    ("Panel", "Periods", "Policies", "Estimation", "Output", "Reading the file", "Reshaping", "Engine"),
)


@Parameter(name="*", group=COLUMNS)
@dataclass(frozen=True, kw_only=True)
class PanelOptions:
    """
    Args:
        id: The column that identifies a unit.
        time: The column of times: numbers or dates. A table with one row per unit needs none.
        treatment: The treatment column, or several with commas.
        outcome: The outcome column. Empty means unmeasured.
        outcome_timing: Whether a row's outcome comes after or before its treatment.
        baseline: Columns fixed at a unit's first row, with commas.
        covariates: Time-varying columns, measured before the row's treatment, with commas.
        lags: How many past steps matter (the Markov order), or all.
        summaries: Whether the models also get summaries of a unit's whole past, such as running means: auto for those
            that the data call for, true for all, false for none.
        outcome_type: auto picks continuous or binary. survival is 1 on the row of an event that ends follow-up; event
            is above 0 on rows with one that does not; total is a count or cost to add up.
        secondary: Further outcomes, with commas. Each has the primary's type, or event beside survival, unless it is
            written as cost=total.
        negative_controls: Outcomes that treatment cannot affect, written as for secondary.
        treatment_type: auto takes a number to be discrete if it has at most 20 whole values, or 10 of any kind.
        treatment_times: The times at which treatment is decided, with commas.
        competing: A 0/1 column that marks a competing event.
        censored: A 0/1 column that marks the row on which a unit is lost.
        cluster: A column of clusters, constant within a unit.
        weights: A column of survey weights, constant within a unit.
        propensity: A column with the known probability that a binary treatment is 1.
        gaps: At a skipped time or empty treatment: stop with an error, censor there, or carry values forward.
        entry: For units that start late: stop with an error, drop them, align all on steps since entry, or keep their
            own times, which needs eligible.
    """

    id: str
    time: str | None = None
    treatment: Items
    outcome: str
    outcome_timing: Literal["after", "before"]
    baseline: Items = ()
    covariates: Items = ()
    lags: str = "1"
    summaries: Literal["auto", "true", "false"] = "auto"
    outcome_type: Literal["auto", "continuous", "binary", "survival", "event", "total"] = "auto"
    secondary: Items = ()
    negative_controls: Items = ()
    treatment_type: Literal["auto", "discrete", "continuous"] = "auto"
    treatment_times: Items = ()
    competing: str | None = None
    censored: str | None = None
    cluster: str | None = None
    weights: str | None = None
    propensity: str | None = None
    gaps: Literal["error", "censor", "carry"] = "error"
    entry: Literal["error", "drop", "align", "keep"] = "error"


@Parameter(name="*", group=READING)
@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """
    Args:
        database: A database's URI, such as duckdb:///claims.duckdb or postgresql://user@host/claims. FILE, and that
            of each join, is then one of its tables or a SELECT.
        encoding: The text encoding, such as cp1252.
        delimiter: The character between fields, or tab.
        decimal: The decimal mark: a point or a comma.
        date_format: How dates are written, such as %d/%m/%Y.
        sheet: A workbook's sheet, by name or by number from 1.
        header_row: The row with the column names, counting from 1.
        missing: Further values that mean missing, such as --missing=-99,refused.
        text: Columns to keep as they are written, as categories.
        numbers: Columns to read as numbers despite leading zeros or value labels.
    """

    database: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    missing: Items = ()
    text: Items = ()
    numbers: Items = ()


@Parameter(name="*", group=RESHAPING)
@dataclass(frozen=True, kw_only=True)
class ReshapeOptions:
    """
    Args:
        wide: For a table with one row per unit: a long column and its wide ones in time order, such as
            dose=dose1,dose2. Repeat it for each. --time then names the new column of times.
        wide_times: The time of each wide column, with commas. By default 1, 2, ...
        every: Put irregular visits into bins of this width: a number, or a duration such as 7d or 3mo.
        keep: What a bin keeps of a column, such as died=max: first, mean, sum, min or max. By default max for
            events and for the competing and censored columns, sum for totals, and otherwise the last value.
    """

    wide: Repeated = ()
    wide_times: Items = ()
    every: str | None = None
    keep: Repeated = ()


@Parameter(name="*", group=PERIODS)
@dataclass(frozen=True, kw_only=True)
class PeriodOptions:
    """
    Args:
        start: The column of times at which rows start. By default 0.
        end: The column of times at which rows end. Required.
        every: The length of a period: a number, or a duration such as 7d or 3mo. Required.
        events: The 0/1 columns that say how a row ends, with commas.
        origin: entry numbers each unit's periods from 1; calendar labels shared periods by their start.
        join: A further table; repeat it for each. Write readings=FILE,time=COLUMN and perhaps max_age=90d or
            outcome=true; or spells=FILE,start=COLUMN,end=COLUMN,name=NAME and perhaps gap=30d; or
            events=FILE,time=COLUMN,name=NAME and perhaps window=1y or outcome=true; or, to list every code seen,
            all_codes=FILE,time=COLUMN,code=COLUMN,name=NAME and perhaps window=1y or exclude=CODE. Any other argument
            of the join may follow, such as where=RULE, code=COLUMN,codes=CODE or columns.NAME=CODE; and options for
            reading the file, such as date_format=%d/%m/%Y.
        first_of: Outcomes that compete, with commas. Of those within one period only the earliest is 1.
        treatment: The spells, or other column, that is the treatment; or several with commas. A unit's nearest period
            boundary moves to each start of treatment.
        follow_up: The most periods that a unit has.
        until: The time at which the study ends, such as 720 or 2020-12-31. A period that it cuts short is dropped.
        index: The name of a join, or spells or events written as one. A unit's periods begin at its first such record.
        washout: The index record must have this much follow-up before it, with no such record in it.
        born: A column of dates or years of birth, which adds the column age.
        codes: A named code list, such as diabetes=E10*,E11* or statins=statins.csv; repeat it for each. A join takes
            its name in place of codes.
        model: FILE is an OMOP database, as a folder or a URI, or a MEDS folder. It gives start, end, events and born.
            A join then needs only codes: drugs=, conditions=, procedures= or measurements=; or events= or readings=.
        schema: The schema of an OMOP database that has several.
    """

    start: str | None = None
    end: str | None = None
    every: str | None = None
    events: Items = ()
    origin: Literal["entry", "calendar"] = "entry"
    join: Repeated = ()
    first_of: Items = ()
    treatment: Items = NOT_GIVEN
    follow_up: int | None = None
    until: str | None = None
    index: str | None = None
    washout: str | None = None
    born: str | None = None
    codes: Repeated = ()
    model: Literal["omop", "meds"] | None = None
    schema: str | None = None


@Parameter(name="*", group=ESTIMATION)
@dataclass(frozen=True, kw_only=True)
class EstimateOptions:
    """
    Args:
        eligible: An SQL rule. Every row that meets it is a time zero, and time counts the periods since then.
            It needs follow_up. For several criteria repeat it, each as "NAME: RULE".
        follow_up: The number of periods in the curve.
        times: Estimate only these times of the curve, with commas.
        starts: complete uses the time zeros after which the panel has room for all of follow_up; all uses each for the
            periods that it has room for, and needs eligible.
        placebo: Also estimate this many periods before time zero. It needs eligible.
        modifiers: Effect modifiers, with commas: columns whose values at time zero --by and --term may read. A lag is
            written x[t-1].
        method: sdr is sequentially doubly robust; gcomp is g-computation, which gives no intervals; tmle is targeted
            minimum loss-based estimation; ipw is inverse probability weighting.
        pool: Smooth the models over time, or fit every time by itself.
        learner: auto, linear, smooth, lightgbm or forest; several with commas are stacked. For one kind of model,
            write outcome=linear (or treatment=, or missingness=), and repeat the flag.
        folds: The number of cross-fitting folds (1 for none), or a column of fold labels.
        repeats: Cross-fit this many times, on different folds, and average.
        seed: Decides all randomness.
        constrain: Keep sdr's predictions of binary outcomes and risks between 0 and 1, by isotonic regression.
        min_probability: The floor for fitted probabilities in the denominator of a weight: auto, a number, or 0 for
            none.
        calibrate: Adjust the cumulative weights until they balance the history. auto does with the learners auto and
            smooth, unless propensity is given; false is the paper's estimator.
        max_weight: The cap on a cumulative weight: a number above 1, or none. auto caps only calibrated weights.
        weighting: marginal keeps weights stable over long follow-up, by relying on the Markov order.
        check_markov: Also test whether one more lag would help.
        sensitivity: Also estimate what a sensitivity analysis for unmeasured confounding needs.
        progress: Show a progress bar. By default, only for long work on a terminal.
    """

    eligible: Repeated = ()
    follow_up: int | None = None
    times: Items = ()
    starts: Literal["complete", "all"] = "complete"
    placebo: int = 0
    modifiers: Items = ()
    method: Literal[choices("name")] = "sdr"  # type: ignore[valid-type]
    pool: bool = True
    learner: Repeated = ()
    folds: str = "5"
    repeats: int = 1
    seed: int = 0
    constrain: bool = True
    min_probability: str = "auto"
    calibrate: Literal["auto", "true", "false"] = "auto"
    max_weight: str = "auto"
    weighting: Literal[choices("weighting")] = "product"  # type: ignore[valid-type]
    check_markov: Flag = False
    sensitivity: Flag = False
    progress: bool | None = None


@Parameter(name="*", group=OUTPUT)
@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    """
    Args:
        out: Write the curves: .csv, .tsv, .parquet, .arrow or .jsonl; or - for CSV on standard output.
        contrasts: Write each policy's contrast with the reference, likewise.
        outcomes: Write those contrasts at one time for every outcome, with adjusted and calibrated p-values, likewise.
        placebos: Write those contrasts for the periods before time zero, likewise. It needs placebo.
        hazard_ratios: Write each policy's hazard ratio against the reference, likewise.
        rates: Write each policy's events per period at risk, likewise.
        flow: Write the rows and units that remain after each criterion, likewise.
        diagnostics: Write the diagnostics of positivity and of the weights, likewise.
        balance: Write the standardised differences before and after weighting, likewise.
        unit_weights: Write each unit's weight under each policy at each time, likewise.
        at_risk: Write the numbers at risk and still following each policy, likewise.
        tipping_points: Write the biases that would explain each contrast away, likewise. It needs sensitivity.
        bias_contrasts: Write the contrasts under each value of bias, likewise. It needs sensitivity.
        regression: Write the coefficients of one regression of the curves on all the terms, likewise.
        plot: Draw the curves: .png, .pdf or .svg.
        plot_contrast: Draw the contrasts, likewise.
        plot_outcomes: Draw the first contrast for every outcome, likewise.
        plot_diagnostics: Draw the diagnostics, likewise.
        plot_balance: Draw the balance, likewise.
        plot_overlap: Draw the propensity scores by the treatment received, likewise.
        plot_at_risk: Draw the numbers at risk, likewise.
        plot_sensitivity: Draw the sensitivity of the first contrast, likewise.
        report: Write one self-contained HTML page.
        save: Save the fit as a folder, which lc.load reads.
        reference: The policy to compare with. By default the natural course, or else the first.
        scale: The scale of contrasts.
        level: The coverage of intervals and bands.
        by: A baseline column or modifier, or an SQL rule over those; repeat it for several. The tables of estimates
            other than --outcomes and --regression, as well as --plot and the report, then show each subgroup.
        end: The last time that hazard ratios and rates cover, and the time of --outcomes and --plot-outcomes. By
            default the curve's last.
        title: The report's heading.
        labels: COLUMN=TEXT, the text that the report shows for a column; repeat it for each.
        period: The length of one period, such as 14d, which puts real time on the report's axes.
        min_count: In the report, hide smaller counts, round the others and quote no id.
        multiplier: The distribution of the multipliers in the bootstrap for simultaneous bands. It applies to --out,
            --contrasts, --outcomes, --placebos and the summary.
        draws: The number of draws in that bootstrap.
        bias: Values of unmeasured confounding, with commas: how much higher the outcome of those who took one more
            unit of treatment would have been anyway.
        decay: The share of that bias which is left a period later.
        term: An SQL rule over time, policy, baseline columns, modifiers and attributes. Repeat it for each term.
        attribute: POLICY.NAME=VALUE, such as half.dose=0.5; repeat it. Only those policies are then regressed.
        link: The regression's link.
        regress_contrasts: Regress each policy's difference from the reference.
        quiet: Do not print the summary.
    """

    out: Target = None
    contrasts: Target = None
    outcomes: Target = None
    placebos: Target = None
    hazard_ratios: Target = None
    rates: Target = None
    flow: Target = None
    diagnostics: Target = None
    balance: Target = None
    unit_weights: Target = None
    at_risk: Target = None
    tipping_points: Target = None
    bias_contrasts: Target = None
    regression: Target = None
    plot: Path | None = None
    plot_contrast: Path | None = None
    plot_outcomes: Path | None = None
    plot_diagnostics: Path | None = None
    plot_balance: Path | None = None
    plot_overlap: Path | None = None
    plot_at_risk: Path | None = None
    plot_sensitivity: Path | None = None
    report: Path | None = None
    save: Path | None = None
    reference: str | None = None
    scale: Literal["difference", "ratio", "odds_ratio"] = "difference"
    level: float = 0.95
    by: Repeated = ()
    end: str | None = None
    title: str | None = None
    labels: Repeated = ()
    period: str | None = None
    min_count: int | None = None
    multiplier: Literal["rademacher", "gaussian"] = "rademacher"
    draws: int = 1000
    bias: Items = ()
    decay: float = 1.0
    term: Repeated = ()
    attribute: Repeated = ()
    link: Literal["identity", "logit", "log"] = "identity"
    regress_contrasts: Flag = False
    quiet: Flag = False


@Parameter(name="*", group=ENGINE)
@dataclass(frozen=True, kw_only=True)
class EngineOptions:
    """
    Args:
        memory: A ceiling on the process's memory, such as 2GB. By default 60% of what is available.
        threads: How many cores to use. By default, all.
        workdir: A folder for scratch files. With one, and no scheduler, a killed run resumes when it is started again.
        scheduler: The address of a Dask scheduler to run on. It needs a workdir that every worker sees.
    """

    memory: str | None = None
    threads: int | None = None
    workdir: str | None = None
    scheduler: str | None = None


@dataclass(frozen=True)
class Study:
    """One analysis, whether it came from flags or from a file."""

    data: str
    panel: PanelOptions
    policies: tuple[tuple[str, str], ...] = ()
    """Each policy's name, with its rule as it was typed."""
    file: FileOptions = FileOptions()
    reshape: ReshapeOptions = ReshapeOptions()
    estimate: EstimateOptions = EstimateOptions()
    output: OutputOptions = OutputOptions()
    engine: EngineOptions = EngineOptions()
    periods: PeriodOptions = PeriodOptions()
