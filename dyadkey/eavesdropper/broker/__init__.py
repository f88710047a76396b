"""An MQTT broker that forwards only what it has logged."""
