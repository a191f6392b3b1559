"""The frequency scan, for any kind of network that can describe itself as a HarmonicNetwork."""
