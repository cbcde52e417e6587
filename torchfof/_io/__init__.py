"""Files: snapshots in, catalogs and pictures out."""
