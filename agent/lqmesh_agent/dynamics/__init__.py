"""Move one agent through one step."""
