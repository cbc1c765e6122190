"""Text files as people save them: encodings, archives, numbers and names."""
