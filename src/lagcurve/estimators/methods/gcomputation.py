"""G-computation by iterated conditional expectations."""

from lagcurve.estimators.methods.loop import SequentialRegression


class GComputation(SequentialRegression):
    """Each diagonal regresses the predictions of the one before, and no weight is used."""

    name, title = "gcomp", "g-computation"
    assumptions = ("The outcome models are right. G-computation has no valid standard error.",)
    uses_weights, why_not_marginal = False, "uses no weights"
