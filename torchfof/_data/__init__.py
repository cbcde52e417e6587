"""What everything passes around: snapshots, cosmologies, catalogs and checked input."""
