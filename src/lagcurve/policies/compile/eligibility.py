"""The rule that says which rows are time zeros."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from lagcurve.errors import LagcurveError, listed
from lagcurve.expressions.checks import rule_errors_explained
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
    text: str
    abridged: str
    """The text as Polars prints it."""
    inputs: RuleInputs
    reads_treatment: bool
    """Whether it reads the row's own treatment, so that the question is about the treated, or adopters."""

    @classmethod
    def of(cls, rule: object, roles: Roles, schema: pl.Schema) -> "Eligibility":
        written = pl.lit(True) if rule is True else rule
        if not isinstance(written, str | pl.Expr):
            raise LagcurveError(
                f"eligible={rule!r} must be a Polars expression or an SQL string, such as 'age >= 50', or True "
                f"for every row."
            )
        inputs = read_rules(WHO, {_RULE: written}, roles, schema, conditions=True)
        own = any(lag == 0 and column in roles.treatment for column, lag in inputs.reads.values())
        text, short = (rule, rule) if isinstance(rule, str) else (describe(rule), abridged(rule))
        return cls(text, short, inputs, own)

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
        """The rule on the rows as they are; then, if it reads treatment, had each of `combinations` been natural."""
        reads = self.reads(facts.roles)
        frames = [inputs_of(reads, rows) if reads else rows]
        if self.reads_treatment and not facts.treatment_is_continuous:
            frames += [
                with_natural(reads, frames[0], facts.combinations[np.full(rows.height, code)])
                for code in range(facts.combinations.height)
            ]
        with rule_errors_explained(WHO):
            return [frame.with_columns(self.inputs.rules[_RULE].alias(WHO))[WHO] for frame in frames]
