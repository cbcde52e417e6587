"""Snapshots, halo catalogs, and the finders that turn one into the other."""
