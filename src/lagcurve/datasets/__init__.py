"""The paper's application, and simulators whose true curves are known."""

from lagcurve.datasets.insurance_claims import Claims, claims
from lagcurve.datasets.simulation import Simulation
from lagcurve.datasets.simulators import (
    benchmark,
    long_follow_up,
    nonlinear,
    sporadic_missingness,
    strong_confounding,
)
from lagcurve.datasets.wages import wagepan

__all__ = [
    "Claims",
    "Simulation",
    "benchmark",
    "claims",
    "long_follow_up",
    "nonlinear",
    "sporadic_missingness",
    "strong_confounding",
    "wagepan",
]
