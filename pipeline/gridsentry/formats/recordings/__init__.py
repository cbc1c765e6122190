"""Recorded readings: tables, COMTRADE records and C37.118 captures."""
