"""Files. The modules here serve both `snapshots` and `catalogs`."""
