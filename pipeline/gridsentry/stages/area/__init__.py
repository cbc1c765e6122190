"""The second stage: an area's scans in, and its level reports and windows out."""
