"""Where bytes come from: files, pipes, serial ports and MQTT topics."""
