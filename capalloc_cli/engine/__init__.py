"""Numerical work: power flows, their sensitivities, and the evaluation of plans."""
