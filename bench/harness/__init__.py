"""What the scripts share: timing in a fresh process, and resumable replicates."""
