"""Finds cheap plans: descents on a surrogate, tabu search and enumeration."""
