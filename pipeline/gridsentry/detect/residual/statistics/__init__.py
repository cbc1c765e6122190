"""From residuals to evidence of false data."""
