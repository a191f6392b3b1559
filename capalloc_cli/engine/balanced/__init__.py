"""The solver of balanced networks, and the paper's OPF."""
