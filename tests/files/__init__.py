"""Files are read and written faithfully, by the library and by the command line."""
