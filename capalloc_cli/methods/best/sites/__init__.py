"""What each further site is worth."""
