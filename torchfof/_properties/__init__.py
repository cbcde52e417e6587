"""The halo properties that `measure_halos` computes. `HaloCatalog` declares them."""
