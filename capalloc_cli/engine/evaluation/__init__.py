"""The cost of plans, and the limits that they break, whichever solver is used."""
