"""Every value that tunes the search and the proof. None of them bears on whether a bound holds."""
