"""Fuzz targets. `scripts/fuzz` runs them, and tests/fuzz keeps what they have found."""
