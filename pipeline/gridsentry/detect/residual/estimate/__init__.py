"""From an area's readings to its residuals."""
