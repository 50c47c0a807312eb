"""The repository's root, and the folder in which replicates and simulated truths are kept between runs."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RESULTS = ROOT / "bench" / "results"
