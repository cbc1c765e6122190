"""The last stage: the areas' level reports in, and alarms out."""
