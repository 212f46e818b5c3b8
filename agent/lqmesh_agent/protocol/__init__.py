"""When an agent publishes, waits and steps. No socket, clock, thread or random number is used."""
