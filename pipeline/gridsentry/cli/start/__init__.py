"""The commands under "Start here": from a grid case to alarms on a recording."""
