"""The flow of participants as a diagram: a column of boxes, with those who were left out beside it."""

from html import escape

from lagcurve.panel.rows.flow import FlowStep, left_out, size_text
from lagcurve.results.metadata import FitMetadata
from lagcurve.results.report.html import element
from lagcurve.results.written_rules import as_written


def flow_diagram(metadata: FitMetadata, rounded: bool) -> str:
    """The diagram as HTML. If counts are `rounded`, a step that seems to leave out nobody says "too few to show"."""
    first, *steps = metadata.attrition
    parts, reasons = [_box(first)], []
    for before, step in zip(metadata.attrition, steps, strict=False):
        rows, units = left_out(before, step)
        size = "too few to show, if any" if rounded and not (rows or units) else size_text(rows, units)
        rule = metadata.criteria.get(step.step) if before.rows is not None else None
        if step.reason is not None or rule is not None:
            reasons.append(element("li", f"Left out, {step.reason or 'criterion not met'}: {size}"))
        if step.reason is None:
            aside = f"<div><ul>{''.join(reasons)}</ul></div>" if reasons else ""
            parts += [f'<div class="arrow">{aside}</div>', _box(step, rule)]
            reasons = []
    return f'<div class="flow" role="figure" aria-label="Flow of participants">{"".join(parts)}</div>'


def _box(step: FlowStep, rule: str | None = None) -> str:
    written = "" if rule is None else element("code", as_written(rule))
    return f'<div class="box">{element("strong", step.step)}{written}{escape(size_text(step.rows, step.units))}</div>'
