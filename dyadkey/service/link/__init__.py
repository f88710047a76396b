"""This package runs the link: it offers sessions as channels, and carries packets over MQTT."""
