"""The search for the cheapest plan. It proves nothing."""
