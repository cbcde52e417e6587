"""Friends-of-friends in slabs: on many processes at once, or from disk one after another."""
