"""Start, change and stop agents."""
