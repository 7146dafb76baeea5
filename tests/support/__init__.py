"""Test problems, independent references, and the bodies of tests that run in other processes."""
