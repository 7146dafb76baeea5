"""The project holds together: its docs run, it installs, its layers are in order, and its tools work."""
