"""A service offers these over HTTP: keys by ETSI GS QKD 014, metrics and a health check."""
