"""The Kafka engine. Nothing outside this package imports a Kafka client."""
