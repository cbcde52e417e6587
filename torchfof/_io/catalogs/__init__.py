"""Reads, writes and exports halo catalogs: torchfof's own, and those of other finders."""
