"""Runs PTX on the CPU: `parser` reads it, `translator` turns it into C, and scheduler.cpp runs the lanes."""
