"""One shard's records, joined to its periods. A covariate reads nothing after its period's start."""
