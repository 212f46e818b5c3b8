"""Rules for a whole graph, on arrays."""
