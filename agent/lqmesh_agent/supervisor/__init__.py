"""Fork and watch the agents of one host."""
