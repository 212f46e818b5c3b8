"""A recording, prepared for drawing."""
