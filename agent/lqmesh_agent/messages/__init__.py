"""What the protocol takes and returns."""
