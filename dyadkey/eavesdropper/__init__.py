"""This package records and checks what Eve sees. It has the logging broker, the recorder and the
audit, and it never reads a home."""
