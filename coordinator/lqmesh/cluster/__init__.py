"""Start, change and stop a cluster."""
