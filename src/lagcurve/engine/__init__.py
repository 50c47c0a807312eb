"""Shards in memory or on disk, and the executors that map over them."""
