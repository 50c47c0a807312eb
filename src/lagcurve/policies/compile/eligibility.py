"""The rule that says which rows are time zeros."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate
from operator import and_

import numpy as np
import polars as pl

from lagcurve.errors import LagcurveError, listed
from lagcurve.expressions.checks import rule_errors_explained
from lagcurve.panel.rows.flow import ELIGIBLE
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.roles import Roles
from lagcurve.policies.compile.bind import Reads, internal_reads
from lagcurve.policies.compile.evaluate import inputs_of, with_natural
from lagcurve.policies.rule_inputs import RuleInputs, read_rules
from lagcurve.policies.rules import abridged, describe

WHO = "The eligibility rule"
_RULE = "eligible"


@dataclass(frozen=True)
class Eligibility:
    """The argument `eligible`, checked against the panel's columns: one criterion, or several by name."""

    text: str
    """The full text of all the criteria."""
    abridged: str
    """The text as Polars prints it."""
    inputs: RuleInputs
    reads_treatment: bool
    """Whether it reads the row's own treatment, so that the question is about the treated, or adopters."""
    criteria: dict[str, str]
    """The text of each of `inputs.rules`, under its name in the flow of participants. All of them must hold."""

    @classmethod
    def of(cls, rule: object, roles: Roles, schema: pl.Schema) -> "Eligibility":
        named = isinstance(rule, Mapping)
        rules = dict(rule) if isinstance(rule, Mapping) else {_RULE: rule}
        if not rules or not all(isinstance(name, str) and name.strip() for name in rules):
            raise LagcurveError(
                'eligible must have at least one criterion, each named by text, as in {"adult": "age >= 18"}.'
            )
        for name, each in rules.items():
            if each is not True and not isinstance(each, str | pl.Expr):
                raise LagcurveError(
                    f"{f'Criterion {name!r}, {each!r},' if named else f'eligible={each!r}'} must be a Polars "
                    f"expression or an SQL string, such as 'age >= 50', or True for every row. Several criteria go "
                    f"in a dict, by name."
                )
        written = {name: pl.lit(True) if each is True else each for name, each in rules.items()}
        inputs = read_rules(WHO, written, roles, schema, conditions=True)
        own = any(lag == 0 and column in roles.treatment for column, lag in inputs.reads.values())
        whole, short = (
            {
                name if named else ELIGIBLE: each if isinstance(each, str) else write(each)
                for name, each in rules.items()
            }
            for write in (describe, abridged)
        )
        texts = (
            "; ".join(f"{name}: " * named + text for name, text in each.items()) for each in (whole, short)
        )
        return cls(next(texts), next(texts), inputs, own, whole)

    def reads(self, roles: Roles) -> Reads:
        return internal_reads(self.inputs, roles)

    def require_suitable_treatment(self, facts: PanelMetadata) -> None:
        if self.reads_treatment and facts.treatment_is_continuous:
            raise LagcurveError(
                f"{WHO} reads the row's own treatment, which needs a discrete one, and "
                f"{listed(facts.roles.treatment)} is continuous. Read its previous value with lc.lag, or group "
                f"the doses."
            )

    def evaluate(self, rows: pl.DataFrame, facts: PanelMetadata) -> list[pl.Series]:
        """Whether each row is eligible, as a boolean series that may have nulls.

        The first is at the observed treatment. If the rule reads the row's own treatment, one follows for each of
        `facts.combinations`, as if that had been the natural treatment.
        """
        reads = self.reads(facts.roles)
        frames = [inputs_of(reads, rows) if reads else rows]
        if self.reads_treatment and not facts.treatment_is_continuous:
            frames += [
                with_natural(reads, frames[0], facts.combinations[np.full(rows.height, code)])
                for code in range(facts.combinations.height)
            ]
        return [self._cumulative(frame)[-1] for frame in frames]

    def cumulative_criteria(self, rows: pl.DataFrame, facts: PanelMetadata) -> list[pl.Series]:
        """For each criterion, whether a row meets it and all before it."""
        reads = self.reads(facts.roles)
        return self._cumulative(inputs_of(reads, rows) if reads else rows)

    def _cumulative(self, inputs: pl.DataFrame) -> list[pl.Series]:
        with rule_errors_explained(WHO):
            each = (
                inputs.with_columns(rule.alias(WHO))[WHO].cast(pl.Boolean)
                for rule in self.inputs.rules.values()
            )
            return list(accumulate(each, and_))
