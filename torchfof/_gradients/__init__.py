"""Gradients that see haloes gain and lose members."""
