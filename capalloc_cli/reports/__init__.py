"""Results as text, JSON, CSV, HTML and simulator files."""
