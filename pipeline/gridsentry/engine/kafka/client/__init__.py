"""Kafka's clients: reaching a cluster, signing in, reading and writing."""
