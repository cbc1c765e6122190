"""The engines that run the stages: in one process, or on Kafka."""
