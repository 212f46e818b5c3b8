"""Check and summarize a run."""
