"""Compares what an earlier release and the working tree read from other people's files."""
