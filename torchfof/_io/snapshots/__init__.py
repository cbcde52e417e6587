"""Reads and writes snapshots, and reads the other inputs of a simulation."""
