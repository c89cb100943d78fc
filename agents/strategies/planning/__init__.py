"""The optimisation that strategies share: each device's cheapest plan, and the solvers of the central halves."""
