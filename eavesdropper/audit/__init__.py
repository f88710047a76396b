"""Checks a log against the protocol, trusting neither service."""

from eavesdropper.audit.run import audit_log
from eavesdropper.report.model import Report

__all__ = ["Report", "audit_log"]
