"""Detectors of false data in automatic generation control (AGC)."""
