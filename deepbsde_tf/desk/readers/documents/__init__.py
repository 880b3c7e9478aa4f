"""Trade files, books, blotters and equation files."""
