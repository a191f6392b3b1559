"""A reduced equivalent of a circuit, on which a search prices its plans.

parts      what OpenDSS tells of the shunts, the controllers and the loads
network    the network's factors, and its loads in groups at each reference flow
flows      power flows and control actions, for many cases at once
solver     the Solver, and its check against OpenDSS
"""
