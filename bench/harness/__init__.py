"""What the scripts share: timing in a fresh process, resumable replicates, and the first release's code."""
