"""Delivering the alarms on Kafka to other systems."""
