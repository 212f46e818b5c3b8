"""The user's own code: what it looks like, how it is loaded, and how it is called."""
