"""A V-Net on the Lagrangian lattice that picks halo particles (Maiti et al. 2026)."""
