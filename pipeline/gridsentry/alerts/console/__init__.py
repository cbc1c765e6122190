"""The web console: a `Board` holds what the records say, and a server shows it to browsers."""
