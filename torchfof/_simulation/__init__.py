"""A small differentiable particle-mesh simulator, for flat universes."""
