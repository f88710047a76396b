"""The audit checks a log against the protocol, and trusts neither service."""

from dyadkey.eavesdropper.audit.run import audit_log
from dyadkey.eavesdropper.report.model import AuditReport

__all__ = ["AuditReport", "audit_log"]
