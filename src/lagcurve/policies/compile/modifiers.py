"""Effect modifiers: the columns whose values at time zero are kept, for subgroups and regression."""

from collections.abc import Iterable

import polars as pl

from lagcurve.errors import LagcurveError
from lagcurve.panel.schema.roles import Roles
from lagcurve.panel.schema.within import lag_name
from lagcurve.policies.rule_inputs import RuleInputs, require_no_lists, resolve
from lagcurve.policies.rules import UNIFORM

MODIFIER = "A modifier"


def read_modifiers(modifiers: object, roles: Roles, schema: pl.Schema) -> tuple[RuleInputs, RuleInputs]:
    """Check the argument `modifiers`, and find the column and lag behind each.

    The first result has those whose values must be taken at time zero, and the second the baseline columns.
    """
    given = [modifiers] if isinstance(modifiers, str) or not isinstance(modifiers, Iterable) else modifiers
    reads, baseline = dict[str, tuple[str, int]](), dict[str, tuple[str, int]]()
    for each in () if modifiers is None else given:
        name = each.meta.output_name() if isinstance(each, pl.Expr) and each.meta.is_column() else each
        if not isinstance(name, str) or name == UNIFORM:
            raise LagcurveError(
                f"modifiers lists columns, by name or as lc.lag(name), and {str(each)!r} is neither. List the columns "
                f"that a rule reads, and give the rule itself to by= or regress."
            )
        column, lag = resolve(MODIFIER, name, roles, schema, on_its_row=True)
        require_no_lists(MODIFIER, [column], schema)
        if lag == 0 and column in roles.treatment:
            raise LagcurveError(
                f"Modifier {column!r} is the treatment, which comes after time zero. Use its previous value, "
                f"lc.lag({column!r}); or for the effect on the treated, an eligibility rule that reads it."
            )
        among = reads if lag or column not in roles.baseline else baseline
        among[lag_name(column, lag) if lag else column] = column, lag
    return RuleInputs(reads=reads), RuleInputs(reads=baseline)
