"""Trade files, equation files and their tables, read into problems."""
