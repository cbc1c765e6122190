"""Which branches are closed and which buses are split, by statuses and by readings."""
