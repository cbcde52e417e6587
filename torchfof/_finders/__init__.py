"""From particles to haloes."""
