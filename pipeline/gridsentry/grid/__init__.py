"""The network, its meters and areas, and what the meters should read."""
