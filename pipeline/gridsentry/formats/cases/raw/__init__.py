"""PSS/E's RAW format."""
