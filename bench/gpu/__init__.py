"""Proves and times the `cuda` back end on a machine with a GPU. docs/gpu-report.md describes it."""
