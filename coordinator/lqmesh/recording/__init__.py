"""The SQLite file that holds one run."""
