"""From evidence to the meters that are to blame."""
