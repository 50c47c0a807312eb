"""All the outcomes of a fit side by side: p-values adjusted over them, and calibration by negative controls."""
