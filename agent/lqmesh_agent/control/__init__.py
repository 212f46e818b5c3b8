"""The mathematics of one agent."""
