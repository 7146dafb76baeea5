"""The project as a whole: its docs, its installation, its layers and its tools."""
