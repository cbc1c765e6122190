"""A changing grid, with known switchings and unreported outages."""
