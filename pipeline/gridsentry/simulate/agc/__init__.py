"""Control areas under automatic generation control, and attacks on their signals."""
