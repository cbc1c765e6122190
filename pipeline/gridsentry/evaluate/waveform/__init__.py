"""The waveform detectors beside their baselines."""
