"""What a service offers over HTTP: keys by ETSI GS QKD 014, metrics and health."""
