"""A stage's state on Kafka: its offsets, checkpoints and progress, and recovery from them."""
