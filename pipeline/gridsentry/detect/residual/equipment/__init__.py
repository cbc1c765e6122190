"""Where taps and banks stand, and whether that can be believed."""
