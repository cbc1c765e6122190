"""Recordings that come as tables: text, Excel, Parquet, JSON Lines and DataFrames."""
