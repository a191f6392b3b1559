"""Numerical work: power flow, pricing, sensitivities and the OPF."""
