"""The commands under "Files and experiments" in the help."""
