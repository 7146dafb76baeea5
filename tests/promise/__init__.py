"""The public promise: each function gives the right answer, or says that it has not."""
