"""The first stage: devices' readings in, and scans lined up by time out."""
