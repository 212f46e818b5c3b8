"""ZeroMQ sockets and their security."""
