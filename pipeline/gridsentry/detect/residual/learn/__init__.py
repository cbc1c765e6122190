"""What a fit learns from clean history: calibration, equipment and thresholds."""
