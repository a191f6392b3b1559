"""What each command does: which methods run, and how their plans become a result."""
