"""A scenario in one process: the same recording and summary as a run in lockstep."""
