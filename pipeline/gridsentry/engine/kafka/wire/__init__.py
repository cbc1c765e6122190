"""What goes on which topic, in which form, and who may read and write it."""
