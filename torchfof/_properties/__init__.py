"""What `measure_halos` measures."""
