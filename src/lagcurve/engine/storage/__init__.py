"""Where shards are kept: in memory, in a scratch folder or in an object store."""
