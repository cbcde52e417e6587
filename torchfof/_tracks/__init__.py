"""Haloes that are followed through a series of snapshots, and their merger trees."""
