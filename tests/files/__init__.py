"""What is read from files and written to them, and the command that does it."""
