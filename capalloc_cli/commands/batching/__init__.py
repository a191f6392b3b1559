"""How a batch is split into studies, run, and written so that it can resume."""
