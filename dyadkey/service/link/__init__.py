"""The link at run time: its sessions as channels, and its packets over MQTT."""
