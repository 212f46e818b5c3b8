"""Reports and exports. Views read a recording and change nothing."""
