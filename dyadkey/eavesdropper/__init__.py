"""What Eve sees: the logging broker, the recorder and the audit. Never reads a home."""
