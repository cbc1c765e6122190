"""Programs beside the workers: publishing readings, and reading alarms and status."""
