"""Differentiable summaries of particles, haloes and fields."""
