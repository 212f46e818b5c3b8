"""A checked scenario, and each agent's share of it."""
