"""The case file: its keys, its YAML, and the files that it refers to."""
