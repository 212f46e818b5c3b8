"""How links start, fail and end. `lifecycle` has the table. Nothing here does I/O."""
