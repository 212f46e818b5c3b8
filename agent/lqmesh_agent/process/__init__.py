"""The pipes, signals and files of a process."""
