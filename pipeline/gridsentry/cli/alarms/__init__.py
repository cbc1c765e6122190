"""The commands under "Alarms": reading the alarm topic, and passing it on."""
