"""The estimator once more, slowly: loops over units, plain lists, and the paper's sum of products for φ.

It shares no code with lagcurve. It takes `helpers.messy` data with one lag and a column `fold`, and fits
every model by least squares, whose predictions do not depend on how the columns are coded.
"""

import numpy as np
from sklearn.isotonic import IsotonicRegression


class Oracle:
    def __init__(self, data, policy, *, floor, binary, pool=True, method="sdr"):
        self.policy, self.floor, self.binary, self.pool, self.method = policy, floor, binary, pool, method
        self.units = [table.sort("time").to_dicts() for table in data.sort("id").partition_by("id")]
        self.steps = data["time"].max()
        self.range = (data["y"].min(), data["y"].max())
        self.rows = [row for unit in self.units for row in unit]
        for unit in self.units:
            self._describe(unit, data["y"].mean())

    def _describe(self, unit, mean_outcome):
        latest = mean_outcome
        for step, row in enumerate(unit):
            past = [0, 0, 0, 0]
            if step:
                before = unit[step - 1]
                latest = latest if before["y"] is None else before["y"]
                past = [before["l"], before["a"], latest, before["y"] is None]
            leaves = step == len(unit) - 1 and step < self.steps - 1
            row.update(
                step=step,
                rest=unit[step:],
                history=[row["w"], row["site"] == "north", row["site"] == "south", row["l"], *past],
                M=row["y"] is not None,
                C=not (leaves and row["y"] is None),
                D=not (leaves and row["y"] is not None),
                m={},
                md={},
                q={},
            )

    def _cross_fit(self, rows, features, target):
        """A function that predicts at a row from the rows of the other folds."""
        fitted = {}

        def x(row, **changes):
            return [*features(row | changes), *(row["step"] == step for step in range(self.steps))]

        def predict(row, **changes):
            key = (row["fold"], None if self.pool else row["step"])
            if key not in fitted:
                train = [
                    r for r in rows if r["fold"] != row["fold"] and (self.pool or r["step"] == row["step"])
                ]
                design, y = (
                    np.array([x(r) for r in train], float),
                    np.array([target(r) for r in train], float),
                )
                root = np.sqrt([r.get("weight", 1.0) for r in train])
                fitted[key] = np.linalg.lstsq(design * root[:, None], y * root, rcond=1e-9)[0]
            return float(np.dot(x(row, **changes), fitted[key]))

        return predict

    def _inverse_probability(self, flag, rows, features):
        varying = {row["step"] for row in rows if not row[flag]}
        rows = [row for row in rows if row["step"] in varying]
        g = self._cross_fit(rows, features, lambda row: row[flag])
        for row in self.rows:
            row["w" + flag] = 1.0
        for row in rows:
            row["w" + flag] = row[flag] / np.clip(g(row), self.floor, 1)

    def _fit_weights(self):
        self._inverse_probability("M", self.rows, treated_history)
        self._inverse_probability("C", self.rows, treated_history)
        self._inverse_probability("D", [row for row in self.rows if row["M"]], with_outcome)
        g = self._cross_fit(self.rows, lambda row: row["history"], lambda row: row["a"])
        for row in self.rows:
            treated = np.clip(g(row), 0, 1)
            chances = {0: 1 - treated, 1: treated}
            sources = [a for a in (0, 1) if self.policy(row | {"a": a}) == row["a"]]
            row["r"] = sum(chances[a] for a in sources) / max(chances[row["a"]], self.floor)
            if row["a"] in sources:
                row["r"] = max(row["r"], 1.0)

    def phi(self, row, horizon):
        total, product = row["md"][horizon], 1.0
        if self.method == "gcomp":
            return total
        for here in row["rest"]:
            if here["step"] == horizon:
                return total + (
                    product * here["r"] * here["wM"] * (here["y"] - here["m"][horizon]) if here["M"] else 0
                )
            product *= here["r"] * here["wC"]
            if not here["C"]:
                return total
            expected = here["m"][horizon]
            if horizon in here["q"]:
                total += product * (here["q"][horizon] - expected)
                product, expected = product * here["wD"], here["q"][horizon]
                if not here["D"]:
                    return total
            total += product * (here["rest"][1]["md"][horizon] - expected)
        raise AssertionError("the unit's rows ended without a flag")

    def _targets(self, rows, lead):
        if lead == 0:
            return {id(row): row["y"] for row in rows if row["M"]}
        targets = {
            id(row): self.phi(row["rest"][1], row["step"] + lead) for row in rows if len(row["rest"]) > 1
        }
        measured = [row for row in rows if row["M"]]
        if all(row["D"] for row in measured):
            return targets
        following = dict(targets)
        q = self._cross_fit(
            [row for row in measured if row["D"]], with_outcome, lambda row: following[id(row)]
        )
        for row in measured:
            expected = np.clip(q(row), *self.range) if self.binary or self.method == "gcomp" else q(row)
            row["q"][row["step"] + lead] = targets[id(row)] = expected
            if row["D"] and self.method == "sdr":
                targets[id(row)] += row["wD"] * (following[id(row)] - expected)
        return targets

    def _diagonal(self, lead):
        rows = [row for row in self.rows if row["step"] + lead < self.steps]
        targets = self._targets(rows, lead)
        seen = [row for row in rows if id(row) in targets]
        m = self._cross_fit(seen, treated_history, lambda row: targets[id(row)])
        observed, at_policy = [m(row) for row in rows], [m(row, a=self.policy(row)) for row in rows]
        if self.method == "gcomp" or (self.binary and lead == 0):
            observed, at_policy = np.clip(observed, *self.range), np.clip(at_policy, *self.range)
        elif self.binary:
            constrain = IsotonicRegression(y_min=0, y_max=1, out_of_bounds="clip")
            constrain.fit(
                [m(r) for r in seen], [targets[id(r)] for r in seen], [r.get("weight", 1.0) for r in seen]
            )
            observed, at_policy = constrain.predict(observed), constrain.predict(at_policy)
        for row, value, value_at_policy in zip(rows, observed, at_policy, strict=True):
            row["m"][row["step"] + lead], row["md"][row["step"] + lead] = value, value_at_policy

    def curve(self):
        """Estimates and standard errors, using the columns `weight` and `cluster` if the data has them."""
        self._fit_weights()
        weights = np.array([unit[0].get("weight", 1.0) for unit in self.units])
        clusters = np.array([unit[0].get("cluster", unit[0]["id"]) for unit in self.units])
        curve = []
        for lead in range(self.steps):
            self._diagonal(lead)
            values = np.array([self.phi(unit[0], lead) for unit in self.units])
            estimate = np.average(values, weights=weights)
            terms = weights * (values - estimate) / weights.sum()
            totals = np.array([terms[clusters == cluster].sum() for cluster in set(clusters)])
            estimate = np.clip(estimate, 0, 1) if self.binary else estimate
            curve.append((estimate, np.sqrt(len(totals) / (len(totals) - 1) * (totals**2).sum())))
        return np.array(curve)


def treated_history(row):
    return [row["a"], *row["history"]]


def with_outcome(row):
    return [*treated_history(row), row["y"]]
