"""Read what the user gives: the scenario file and the files that it names."""
