"""Other programs' files, and tables."""
