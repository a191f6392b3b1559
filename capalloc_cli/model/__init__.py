"""Frozen data: the network, the study, plans and results."""
