"""Connect the protocol to sockets and the clock."""
