"""The types that all packages share: snapshots, cosmologies, catalogs and checked input."""
