"""This is an MQTT broker that forwards only what it has logged."""
