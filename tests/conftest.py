import gc

from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    # Searching all that is imported for cycles, again and again, would take a tenth of the run.
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)
