"""The flow of participants: how many rows and units remain after each step from the data to those analysed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from lagcurve.errors import counted
from lagcurve.panel.rows.metadata import PanelMetadata

STUDIED, ELIGIBLE, TIME_ZEROS = "Under study", "Eligible", "Time zeros"
_EXCLUDING, _LEFT_OUT = "Excluding: ", "Left out, "


class FlowStep(NamedTuple):
    """What remains after one step. A count is None where it is not known."""

    step: str
    rows: int | None
    units: int | None

    @classmethod
    def excluding(cls, reason: str, rows: int | None, units: int | None) -> "FlowStep":
        return cls(_EXCLUDING + reason, rows, units)

    @property
    def reason(self) -> str | None:
        """Why some are left out, if the step is an exclusion and not a criterion or a total."""
        return self.step.removeprefix(_EXCLUDING) if self.step.startswith(_EXCLUDING) else None


def panel_flow(facts: PanelMetadata) -> list[FlowStep]:
    """The steps from the units in the data, through any index date, to the rows under study."""
    roles = facts.roles
    steps = _of_units(roles.column_info.provenance.attrition)
    if steps and steps[-1].units != facts.units_given:
        steps.append(FlowStep.excluding("no period after it", None, facts.units_given))
    if facts.units_given > facts.units:
        causes = ["late entry"] * (roles.entry == "drop") + ["weight 0"] * bool(roles.weights)
        steps = steps or [FlowStep("Units in the data", None, facts.units_given)]
        steps.append(FlowStep.excluding(" or ".join(causes) or "no rows", None, facts.units))
    return [*steps, FlowStep(STUDIED, facts.rows, facts.units)]


def migrated(stages: Mapping[str, int], rows: int, units: int) -> list[FlowStep]:
    """The steps of a fit saved in format 1 or 2, which has one count for each stage: of those left out, or kept."""
    names = list(stages)
    before = names[: names.index("Units")] if "Units" in stages else []
    steps = _of_units({name: stages[name] for name in before})
    steps.append(FlowStep(STUDIED, stages.get("Rows", rows), units))
    if "Eligible rows" in stages:
        steps.append(FlowStep(ELIGIBLE, remaining := stages["Eligible rows"], None))
        for name in (name for name in names[len(before) :] if name.startswith(_LEFT_OUT)):
            remaining -= stages[name]
            steps.append(FlowStep.excluding(name.removeprefix(_LEFT_OUT), remaining, None))
        steps.append(FlowStep(TIME_ZEROS, stages["Time zeros"], stages["Units with a time zero"]))
    return steps


def _of_units(stages: Mapping[str, int]) -> list[FlowStep]:
    """Steps from counts of units: of those left out where a stage's name says so, and otherwise of those kept."""
    steps: list[FlowStep] = []
    for name, count in stages.items():
        if name.startswith(_LEFT_OUT):
            steps.append(
                FlowStep.excluding(name.removeprefix(_LEFT_OUT), None, (steps[-1].units or 0) - count)
            )
        else:
            steps.append(FlowStep(name, None, count))
    return steps


def flow_lines(steps: Sequence[FlowStep]) -> Iterator[str]:
    """A line for each step: how many an exclusion leaves out, or how many any other step keeps."""
    for before, step in zip([steps[0], *steps], steps, strict=False):
        if step.reason is None:
            yield f"{step.step}: {size_text(step.rows, step.units)}"
        else:
            yield f"{_LEFT_OUT}{step.reason}: {size_text(*left_out(before, step))}"


def left_out(before: FlowStep, after: FlowStep) -> tuple[int | None, int | None]:
    """The rows that a step removes or, where rows are not counted, the units."""
    if before.rows is not None and after.rows is not None:
        return before.rows - after.rows, None
    return None, None if before.units is None or after.units is None else before.units - after.units


def size_text(rows: int | None, units: int | None) -> str:
    sizes = ((rows, "row"), (units, "unit"))
    return " of ".join(counted(count, noun) for count, noun in sizes if count is not None)
