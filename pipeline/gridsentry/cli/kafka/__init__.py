"""The commands under "On Kafka": running the live pipeline, and feeding it."""
