"""A broker and workers on this machine, for replays, the demo and tests."""
