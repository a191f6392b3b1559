"""Capacitor bank placement for distribution networks."""
